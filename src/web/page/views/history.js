// History from a minute to years, of the site or of one device signal.

import { DAY, HOUR, now, show } from "../calendar.js";
import { Chart } from "../chart/chart.js";
import { signalHistory, siteHistory } from "../chart/stored.js";
import { byId, chosen, fill, html } from "../dom.js";
import { duration } from "../format.js";
import { Loader } from "../loader.js";

/** @import { Span, View } from "../types" */
/** @import { Move } from "../chart/chart.js" */

const LENGTHS = {
  "10 min": 600,
  "1 h": HOUR,
  "24 h": DAY,
  "7 d": 7 * DAY,
  "30 d": 30 * DAY,
  "1 y": 365 * DAY,
  "5 y": 5 * 365 * DAY,
};
const [SHORTEST, LONGEST] = [60, 15 * 365 * DAY];

const choices = byId("history-spans");
let length = DAY;
/** Without an end, the chart follows the present. @type {number | undefined} */
let end;
/** @type {{ device: string, name: string, unit: string } | undefined} */
let signal;
let stepS = 1;

const span = () => ({ start: (end ?? now()) - length, end: end ?? now() });

/** @param {Span} wanted */
function select(wanted) {
  length = Math.round(Math.max(SHORTEST, Math.min(LONGEST, wanted.end - wanted.start)));
  const last = Math.max(wanted.end, now() - LONGEST);
  end = last < now() - length / 100 ? last : undefined;
  for (const input of choices.querySelectorAll("input")) {
    input.checked = end === undefined && Number(input.value) === length;
  }
  loader.reload();
}

/** @param {Move} how @param {number} [around] the time that stays in place */
function move(how, around) {
  const { start, end: last } = span();
  if (how === "earlier" || how === "later") {
    const shift = (how === "later" ? length : -length) / 2;
    select({ start: start + shift, end: last + shift });
    return;
  }
  const pivot = around ?? (end === undefined ? last : start + length / 2);
  const factor = how === "in" ? 0.5 : 2;
  select({ start: pivot - (pivot - start) * factor, end: pivot + (last - pivot) * factor });
}

const zoom = { select, move };
const chart = new Chart(byId("history-chart"), "History", { zoom });
const socChart = new Chart(byId("history-soc"), "State of charge", { zoom });

const loader = new Loader(byId("history-card"), async () => {
  const [shown, most] = [span(), chart.resolution];
  const title = signal ? `${signal.device}: ${signal.name}` : "Power";
  const found = await (signal ? signalHistory(shown, most, signal) : siteHistory(shown, most));
  stepS = found.stepS;
  const range = `${show(shown.start, "moment")} to ${show(shown.end, "moment")}`;
  fill(byId("history-title"), title);
  fill(byId("history-range"), `${range}, means of ${duration(stepS)}`);
  chart.show({ ...shown, series: found.series });
  byId("history-soc").hidden = !found.soc?.points.length;
  if (found.soc) socChart.show({ ...shown, limits: [0, 100], series: [found.soc] });
});

for (const [label, value] of Object.entries(LENGTHS)) {
  const input = html("input", { type: "radio", name: "span", value, checked: value === DAY && "" });
  choices.append(html("label", {}, input, label));
}
choices.addEventListener("change", () => {
  select({ start: now() - Number(chosen(choices)), end: now() });
});
byId("history-moves").addEventListener("click", ({ target }) => {
  if (target instanceof HTMLButtonElement) move(/** @type {Move} */ (target.value));
});

/** @type {View} */
export const history = {
  enter(parameters) {
    const [device, name] = [parameters.get("device"), parameters.get("signal")];
    signal = device && name ? { device, name, unit: parameters.get("unit") ?? "" } : undefined;
    loader.reload();
  },
  update() {
    loader.keepWithin(end === undefined ? Math.max(1.5, stepS / 2) : Infinity);
  },
};
