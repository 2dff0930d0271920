// How the machinery is doing: cycle, buses, devices, journal and outputs.

import { byId, fact, fill, html, pill } from "../dom.js";
import { amount, bytes, duration, number, percent, words } from "../format.js";
import { statePill } from "./control.js";
import { devicePill } from "./devices.js";

/** @import { Control, Device, Status, View } from "../types" */
/** @import { Child } from "../dom.js" */

/** @param {string} title @param {Element} mark @param {string | null} problem @param {Child[]} facts */
function card(title, mark, problem, ...facts) {
  return html(
    "section",
    { class: "card" },
    html("div", { class: "head" }, html("h2", {}, title), mark),
    html("dl", { class: "facts" }, ...facts),
    html("p", { class: "problem" }, problem),
  );
}

/** @param {string} label @param {number} value @param {number} max @param {string} text */
function gauge(label, value, max, text) {
  return fact(label, html("progress", { value, max, "aria-label": label }), text);
}

/** @param {string | null} problem */
const verdict = (problem) => (problem ? pill("Problem", "bad") : pill("Working", "good"));

/** @param {Control} control */
function controlCard(control) {
  const { flash_writes: writes, flash_budget: budget, feed_gap_s } = control;
  return card(
    "Control",
    statePill(control),
    null,
    fact("Cycle", duration(control.cycle_s)),
    fact("Cycles missed", `${number(control.missed_cycles)} of ${number(control.cycles)}`),
    fact("Watchdog gap", feed_gap_s === null ? "no feed" : duration(feed_gap_s)),
    feed_gap_s !== null && fact("Longest gap", duration(control.max_feed_gap_s)),
    gauge("Flash writes in 24 h", writes, budget, `${writes} of ${budget}`),
  );
}

/** @param {Device} device */
function deviceCard(device) {
  const errors = Object.entries(device.errors).filter(([, count]) => count > 0);
  return card(
    `Device ${device.name}`,
    devicePill(device),
    device.problem,
    fact("Requests", number(device.requests)),
    fact("Latency", amount(device.latency_ms, "ms", 1)),
    fact("Polls skipped", number(device.skipped_polls)),
    fact("Errors", number(errors.reduce((total, [, count]) => total + count, 0))),
    ...errors.map(([kind, count]) => fact(`· ${words(kind)}`, number(count))),
  );
}

/** @param {Status["buses"][number]} bus */
function busCard({ name, connected, load_pct }) {
  const mark = connected ? pill("Connected", "good") : pill("Not connected", "bad");
  return card(`Bus ${name}`, mark, null, gauge("Load", load_pct, 100, percent(load_pct)));
}

/** @param {Status["outputs"][number]} output */
function outputCard({ name, problem, backlog_values, delivered_values, lost_values }) {
  return card(
    `Output ${name}`,
    verdict(problem),
    problem,
    fact("Backlog", amount(backlog_values, "values")),
    fact("Delivered", number(delivered_values)),
    fact("Lost", number(lost_values)),
  );
}

/** @param {Status} status */
function ownCards({ stalled, version, uptime_s, timezone, clock_set, journal }) {
  return [
    card(
      "wattloop",
      verdict(stalled),
      stalled,
      fact("Version", version),
      fact("Running for", duration(uptime_s)),
      fact("Time zone", timezone),
      fact("Clock", clock_set ? "set" : "not set"),
    ),
    card(
      "Journal",
      verdict(journal.problem),
      journal.problem,
      fact("On disk", bytes(journal.size_bytes)),
      fact("Stored since the start", amount(journal.stored_values, "values")),
      fact("Lost", number(journal.lost_values)),
    ),
  ];
}

/** @type {View} */
export const health = {
  update(status) {
    fill(
      byId("health"),
      status.control && controlCard(status.control),
      ...ownCards(status),
      ...status.outputs.map(outputCard),
      ...status.buses.map(busCard),
      ...status.devices.map(deviceCard),
    );
  },
};
