// The strategy's plan against the prices.

import { get } from "../api.js";
import { now } from "../calendar.js";
import { Chart } from "../chart/chart.js";
import { socSeries } from "../chart/stored.js";
import { byId, fill } from "../dom.js";
import { number, power, sentence } from "../format.js";
import { Loader } from "../loader.js";

/** @import { Outlook, Plan, Series } from "../types" */

const priceChart = new Chart(byId("plan-prices"), "Prices");
const powerChart = new Chart(byId("plan-power"), "Planned battery power");
const socChart = new Chart(byId("plan-soc"), "Planned state of charge");

/** @param {Outlook["prices"]} prices @returns {Series[]} */
function priceSeries(prices) {
  /** @param {string} label @param {"buy" | "sell"} side @param {typeof prices} slots @returns {Series} */
  const series = (label, side, slots) => ({
    label,
    color: side,
    shape: "steps",
    format: (value) => number(value, 3),
    points: slots.map((slot) => ({ ...slot, value: slot[side] })),
  });
  const [known, guessed] = [false, true].map((is) => prices.filter((p) => p.estimated === is));
  return [
    series("Buy, per kWh", "buy", known),
    { ...series("Estimated", "buy", guessed), dashed: true },
    series("Sell", "sell", prices),
  ];
}

/** @param {Plan["slots"]} slots @returns {Series[]} */
function batterySeries(slots) {
  const points = slots.map((slot) => {
    return { ...slot, value: slot.battery_w, note: sentence(slot.action) || undefined };
  });
  const [discharges, charges] = [true, false].map((is) =>
    points.filter((p) => p.value >= 0 === is),
  );
  return [
    { label: "Discharge", color: "discharge", shape: "bars", format: power, points: discharges },
    { label: "Charge", color: "battery", shape: "bars", format: power, points: charges },
  ];
}

export const plan = new Loader(byId("plan-card"), async () => {
  /** @type {[Plan, Outlook]} */
  const [planned, outlook] = await Promise.all([get("plan"), get("outlook")]);
  const slots = planned.slots.filter(({ end }) => end > now());
  const extent = slots.length ? slots : outlook.prices;
  byId("plan-card").hidden = !extent.length;
  byId("plan-battery").hidden = !slots.length;
  if (!extent.length) return;
  const span = { start: extent[0].start, end: extent[extent.length - 1].end };
  const prices = outlook.prices.filter(({ start }) => start < span.end);
  fill(byId("plan-title"), slots.length ? `Plan of ${planned.strategy}` : "Prices");
  fill(byId("plan-summary"), sentence(planned.summary).replaceAll(" %", "\u00a0%"));
  priceChart.show({ ...span, sharesAxis: slots.length > 0, series: priceSeries(prices) });
  powerChart.show({ ...span, sharesAxis: true, series: batterySeries(slots) });
  // A slot gives the charge at its end.
  const levels = slots.map(({ end, soc_pct }) => ({ start: end, end: end + 60, value: soc_pct }));
  socChart.show({ ...span, limits: [0, 100], series: [socSeries("State of charge", levels)] });
});
