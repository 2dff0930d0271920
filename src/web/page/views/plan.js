// The strategy's plan against the prices.

import { get } from "../api.js";
import { now } from "../calendar.js";
import { Chart } from "../chart/chart.js";
import { socSeries } from "../chart/stored.js";
import { byId, fill } from "../dom.js";
import { number, power, sentence } from "../format.js";
import { Loader } from "../loader.js";

/** @import { Outlook, Plan, Series } from "../types" */

const chart = new Chart(byId("plan-chart"), "Planned battery power and prices");
const socChart = new Chart(byId("plan-soc"), "Planned state of charge");

/** @param {Outlook["prices"]} prices @param {boolean} right @returns {Series[]} */
function priceSeries(prices, right) {
  /** @param {string} label @param {"buy" | "sell"} side @param {typeof prices} slots @returns {Series} */
  const series = (label, side, slots) => ({
    label,
    color: side,
    shape: "steps",
    right,
    format: (value) => number(value, 3),
    points: slots.map((slot) => ({ ...slot, value: slot[side] })),
  });
  const [known, guessed] = [false, true].map((is) => prices.filter((p) => p.estimated === is));
  return [
    series("Buy price per kWh", "buy", known),
    { ...series("Estimated", "buy", guessed), dashed: true },
    series("Sell price", "sell", prices),
  ];
}

/** @param {Plan["slots"]} slots @returns {Series} */
function batterySeries(slots) {
  const points = slots.map((slot) => {
    return { ...slot, value: slot.battery_w, note: sentence(slot.action) || undefined };
  });
  return { label: "Battery (+ discharge)", color: "battery", shape: "bars", format: power, points };
}

export const plan = new Loader(byId("plan-card"), async () => {
  /** @type {[Plan, Outlook]} */
  const [planned, outlook] = await Promise.all([get("plan"), get("outlook")]);
  const slots = planned.slots.filter(({ end }) => end > now());
  const extent = slots.length ? slots : outlook.prices;
  byId("plan-card").hidden = !extent.length;
  byId("plan-soc").hidden = !slots.length;
  if (!extent.length) return;
  const span = { start: extent[0].start, end: extent[extent.length - 1].end };
  const prices = outlook.prices.filter(({ start }) => start < span.end);
  fill(byId("plan-title"), slots.length ? `Plan of ${planned.strategy}` : "Prices");
  fill(byId("plan-summary"), sentence(planned.summary));
  chart.show({ ...span, series: [batterySeries(slots), ...priceSeries(prices, slots.length > 0)] });
  const levels = slots.map((slot) => ({ ...slot, value: slot.soc_pct }));
  socChart.show({ ...span, limits: [0, 100], series: [socSeries("State of charge", levels)] });
});
