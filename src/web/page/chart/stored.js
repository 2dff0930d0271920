// Fetches history, as series for a chart.

import { get } from "../api.js";
import { amount, percent, power } from "../format.js";

/** @import { History, Point, Series, Span } from "../types" */

/** @type {(Pick<Series, "label" | "color" | "shape"> & { field: string })[]} */
const POWERS = [
  { field: "pv_w", label: "Solar", color: "pv", shape: "area" },
  { field: "battery_w", label: "Battery (+ discharge)", color: "battery", shape: "area" },
  { field: "grid_w", label: "Grid (+ import)", color: "grid", shape: "area" },
  { field: "load_w", label: "Home", color: "load", shape: "line" },
];

/** @param {Span} span @param {number} most @param {Record<string, string>} query @returns {Promise<History>} */
function history({ start, end }, most, query) {
  const range = { from: String(Math.floor(start)), to: String(Math.ceil(end)) };
  return get("history", { ...query, ...range, points: String(most) });
}

/** @param {History} history @param {string} field @param {boolean} withRange @returns {Point[]} */
function points({ start, step_s, fields }, field, withRange = false) {
  const { mean, min, max } = fields[field];
  return mean.flatMap((value, i) => {
    if (value === null) return [];
    const range = withRange ? { min: min[i] ?? value, max: max[i] ?? value } : {};
    return [{ start: start + i * step_s, end: start + (i + 1) * step_s, value, ...range }];
  });
}

/** @param {string} label @param {Point[]} points @returns {Series} */
export function socSeries(label, points) {
  return { label, color: "battery", shape: "area", format: percent, points };
}

/** @param {Span} span @param {number} most */
export async function siteHistory(span, most) {
  const fields = [...POWERS.map(({ field }) => field), "soc_pct"].join();
  const found = await history(span, most, { fields });
  return {
    stepS: found.step_s,
    series: POWERS.map((one) => ({ ...one, format: power, points: points(found, one.field) })),
    soc: socSeries("State of charge", points(found, "soc_pct")),
  };
}

/** @param {Span} span @param {number} most @param {{ device: string, name: string, unit: string }} signal */
export async function signalHistory(span, most, { device, name, unit }) {
  const found = await history(span, most, { measurement: "device", device, fields: name });
  /** @type {Series} */
  const series = {
    label: "Mean, with least and most",
    color: "grid",
    shape: "band",
    format: (value) => (unit === "W" ? power(value) : amount(value, unit, 3)),
    points: points(found, name, true).map((point) => ({ ...point, note: name })),
  };
  return { stepS: found.step_s, series: [series], soc: undefined };
}
