// Energy by day, month and year.

import { get } from "../api.js";
import { isoDate, show } from "../calendar.js";
import { Chart } from "../chart/chart.js";
import { byId, chosen, fill, html, table } from "../dom.js";
import { energy as kwh, percent } from "../format.js";
import { Loader } from "../loader.js";

/** @import { Period, Series, Total, View } from "../types" */
/** @import { Style } from "../calendar.js" */

/** @type {{ key: Total, label: string, color: string }[]} */
const TOTALS = [
  { key: "pv_kwh", label: "Solar", color: "pv" },
  { key: "load_kwh", label: "Home", color: "load" },
  { key: "import_kwh", label: "Import", color: "grid" },
  { key: "export_kwh", label: "Export", color: "export" },
  { key: "charge_kwh", label: "Charged", color: "battery" },
  { key: "discharge_kwh", label: "Discharged", color: "discharge" },
];

/** @type {Record<string, { count: number, narrow: number, short: Style, long: Style }>} */
const PERIODS = {
  day: { count: 30, narrow: 10, short: "day", long: "date" },
  month: { count: 12, narrow: 12, short: "month", long: "monthOfYear" },
  year: { count: 5, narrow: 5, short: "year", long: "year" },
};

/** The last day of each page that the reader has gone back to. @type {string[]} */
let pages = [];
let dayBefore = "";

/** @param {Period[]} periods @param {Total} key */
function sum(periods, key) {
  const known = periods.filter((period) => period[key] !== null);
  return known.length ? known.reduce((total, period) => total + (period[key] ?? 0), 0) : null;
}

/** @param {Period[]} periods @param {string} suffix */
export function tiles(periods, suffix = "") {
  /** @param {string} label @param {string} color @param {string} text */
  const tile = (label, color, text) => {
    const [figure, unit] = text.split(/ (?=\S+$)/);
    const value = html("dd", {}, figure, unit && html("small", {}, ` ${unit}`));
    return html("div", { class: "card" }, html("dt", { class: `key ${color}` }, label), value);
  };
  const sums = TOTALS.slice(0, 4).map(({ key, label, color }) => {
    return tile(label + suffix, color, kwh(sum(periods, key)));
  });
  const [used, bought] = [sum(periods, "load_kwh"), sum(periods, "import_kwh")];
  const own = used && bought !== null ? Math.max(0, 1 - bought / used) * 100 : null;
  return [...sums, tile("Self-sufficient", "battery", percent(own))];
}

/** @param {Period[]} periods @param {Style} style */
function figures(periods, style) {
  const recorded = periods.filter((period) => TOTALS.some(({ key }) => period[key] !== null));
  const rows = recorded.reverse().map((period) => {
    const cells = TOTALS.map(({ key }) => html("td", {}, kwh(period[key])));
    return html("tr", {}, html("th", { scope: "row" }, show(period.start, style)), ...cells);
  });
  return table(["Period", ...TOTALS.map(({ label }) => label)], rows);
}

const chart = new Chart(byId("energy-chart"), "Energy", { hidden: ["Charged", "Discharged"] });

const loader = new Loader(byId("energy-card"), async () => {
  const period = chosen(byId("energy-periods"));
  const { count, narrow, short, long } = PERIODS[period];
  const query = { period, count: String(innerWidth < 700 ? narrow : count) };
  const until = pages.at(-1);
  /** @type {{ periods: Period[] }} */
  const { periods } = await get("energy", until ? { ...query, until } : query);
  const [first, last] = [periods[0], periods[periods.length - 1]];
  dayBefore = isoDate(first.start - 1);
  /** @type {Series[]} */
  const series = TOTALS.map(({ key, label, color }) => {
    const known = periods.filter((one) => one[key] !== null);
    const points = known.map((one) => ({ ...one, value: one[key] ?? 0 }));
    return { label, color, shape: "bars", format: kwh, points };
  });
  const named = periods.map((one) => {
    return { ...one, short: show(one.start, short), long: show(one.start, long) };
  });
  chart.show({ start: first.start, end: last.end, series, periods: named });
  fill(byId("energy-range"), `${show(first.start, long)} to ${show(last.start, long)}`);
  fill(byId("energy-tiles"), ...tiles(periods));
  fill(byId("energy-table"), figures(periods, long));
});

/** @param {string[]} next */
function turnTo(next) {
  pages = [...new Set(next)].filter(Boolean);
  loader.reload();
}

byId("energy-periods").addEventListener("change", () => turnTo([]));
byId("energy-earlier").addEventListener("click", () => turnTo([...pages, dayBefore]));
byId("energy-later").addEventListener("click", () => turnTo(pages.slice(0, -1)));

/** @type {View} */
export const energy = { update: () => loader.keepWithin(60) };
