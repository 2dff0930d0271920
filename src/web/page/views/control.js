// What control is doing, and why.

import { change } from "../api.js";
import { byId, fact, fill, html, pill } from "../dom.js";
import { power, sentence, words } from "../format.js";
import { attempt } from "../loader.js";

/** @import { Control, Strategy } from "../types" */

/** The tone of each state, and a headline where nothing is being commanded. @type {Record<string, string[]>} */
const STATES = {
  active: ["good"],
  dry_run: ["note", "Deciding, and writing nothing"],
  starting: ["note", "Getting ready"],
  fail_safe: ["bad"],
  blocked: ["bad", "Control cannot start"],
  yielded: ["warn", "Someone else has taken over"],
  released: ["note"],
};

/** Where control has let go, the headline is what the inverter last said of itself. */
const INVERTER_STATES = {
  forced: "The inverter is still in a forced mode",
  safe: "The inverter is in its safe mode",
  owner: "The inverter is in its owner's mode",
  unknown: "The inverter's mode is not known",
};

const UNVERIFIED =
  "Unverified: stop wattloop and run “wattloop verify” to test this site in a minute.";

/** @param {Control} control */
export const statePill = ({ state }) => pill(words(state), STATES[state]?.[0] ?? "note");

/** @param {Control} control */
function headline({ state, inverter_state, mode, applied_w }) {
  if (state === "fail_safe" || state === "released") return INVERTER_STATES[inverter_state];
  const fixed = STATES[state]?.[1];
  if (fixed) return fixed;
  if (mode === "off_grid") return "Running off the grid";
  if (mode === "pv_limit") return "Limiting solar power";
  if (applied_w === null) return "The inverter follows its own rules";
  const size = power(Math.abs(applied_w));
  if (mode !== "battery") return `The inverter ${applied_w < 0 ? "draws" : "delivers"} ${size}`;
  if (Math.abs(applied_w) < 1) return "Holding the battery";
  return `${applied_w < 0 ? "Charging" : "Discharging"} at ${size}`;
}

/** @param {Strategy} strategy */
function row({ name, shadow, error, reason, asked_w }) {
  const mark = error ? pill("Failing", "bad") : shadow && pill("Shadow", "note");
  return html(
    "li",
    {},
    html("span", {}, html("b", {}, name), mark),
    html("span", { class: "hint" }, sentence(error ?? reason)),
    html("span", {}, asked_w === null ? "" : power(asked_w)),
  );
}

/** @param {Control} control */
function details(control) {
  const { strategies, decided_by, limited_by, pv_max_w } = control;
  const others = strategies.filter(({ name, error }) => name !== decided_by || error);
  const why = html("p", { class: "reason" }, sentence(control.reason));
  const facts = html(
    "dl",
    { class: "facts inline" },
    decided_by && fact("Decided by", decided_by),
    control.asked_w !== null && fact("Asked", power(control.asked_w)),
    limited_by && fact("Limited by", limited_by),
    pv_max_w !== null && fact("Solar cap", power(pv_max_w)),
  );
  const what = html("div", {}, html("p", { class: "headline" }, headline(control)), why);
  return [
    html("div", { class: "decision" }, what, facts),
    others.length > 0 && html("ul", { class: "strategies" }, ...others.map(row)),
    !control.verified && html("p", { class: "hint" }, UNVERIFIED),
  ];
}

/** @param {Control | null} control */
export function showControl(control) {
  const idle = "This site only logs: without [control] in the site file, wattloop never writes.";
  fill(byId("control-state"), control ? statePill(control) : pill("Logging", "note"));
  fill(byId("control"), ...(control ? details(control) : [html("p", { class: "reason" }, idle)]));
  byId("resume").hidden = control?.state !== "yielded";
}

byId("resume").addEventListener("click", () => {
  attempt(byId("control-card"), () => change("POST", "resume"));
});
