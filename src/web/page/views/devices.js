// The devices with their faults, and every signal of the chosen one.

import { get } from "../api.js";
import { byId, fill, html, inputById, matches, pill, table } from "../dom.js";
import { amount, duration, MISSING } from "../format.js";
import { Loader } from "../loader.js";

/** @import { Device, Signal, View } from "../types" */

const search = inputById("signals-search");
/** @type {string | null} */
let asked = null;
let wanted = "";
/** @type {{ device: string, signals: Signal[] }} */
let shown = { device: "", signals: [] };

/** @param {Device} device */
export function devicePill({ online, faults }) {
  if (!online) return pill("No answer", "bad");
  return faults.length ? pill("Fault", "bad") : pill("Online", "good");
}

/** @param {Device} device */
function card(device) {
  const { name, model, profile, serial_number, faults, problem } = device;
  const href = `#devices?${new URLSearchParams({ device: name })}`;
  return html(
    "a",
    { class: "card device", href, "aria-current": name === wanted && "true" },
    html("div", { class: "head" }, html("h2", {}, name), devicePill(device)),
    html("p", { class: "hint" }, [model, profile, serial_number].filter(Boolean).join(" · ")),
    html("ul", { class: "problem" }, ...faults.map((fault) => html("li", {}, fault))),
    html("p", { class: "problem" }, problem),
  );
}

/** @param {Signal} signal */
function row({ name, label, address, value, unit, text, age_s }) {
  const chart = new URLSearchParams({ device: shown.device, signal: name, unit: unit ?? "" });
  const title = typeof value === "string" ? name : html("a", { href: `#history?${chart}` }, name);
  const plain = typeof value === "number" ? amount(value, unit, 3) : (value ?? MISSING);
  return html(
    "tr",
    { class: value === null && "missing" },
    html("th", { scope: "row" }, title, label && html("small", {}, label)),
    html("td", {}, value !== null && text ? text : plain),
    html("td", {}, address === null ? "" : String(address)),
    html("td", {}, age_s === null ? "never read" : duration(Math.round(age_s), 1)),
  );
}

function showSignals() {
  const { device, signals } = shown;
  const found = signals.filter((s) => matches(search.value, s.name, s.label, s.text, s.address));
  const count = search.value ? `${found.length} of ${signals.length}` : signals.length;
  fill(byId("signals-title"), `${count} signals of ${device}`);
  fill(byId("signals"), table(["Signal", "Value", "Register", "Age"], found.map(row)));
}

const loader = new Loader(byId("signals-card"), async () => {
  const device = wanted;
  /** @type {{ signals: Signal[] }} */
  const { signals } = await get("signals", { device });
  shown = { device, signals };
  showSignals();
});

search.addEventListener("input", showSignals);

/** @type {View} */
export const devices = {
  enter(parameters) {
    asked = parameters.get("device");
  },
  update(status) {
    const before = wanted;
    wanted = (status.devices.find(({ name }) => name === asked) ?? status.devices[0])?.name ?? "";
    fill(byId("device-list"), ...status.devices.map(card));
    if (wanted !== before) loader.reload();
    else if (wanted) loader.keepWithin(0.5);
  },
};
