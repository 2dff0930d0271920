// Turns a picture into SVG: axes, lines and bars. A gap in the data is a gap in the line.

import { timeTicks } from "../calendar.js";
import { svg } from "../dom.js";

/** @import { Picture, Point, Series, Span } from "../types" */
/** @typedef {{ left: number, right: number, top: number, bottom: number }} Box */
/** @typedef {(value: number) => number} Scale */

/** @param {Span} span */
export const middle = ({ start, end }) => (start + end) / 2;

/** @param {Series[]} series @returns {[number, number]} */
function extent(series) {
  const points = series.flatMap((one) => one.points);
  const values = points.flatMap(({ value, min, max }) => [min ?? value, max ?? value]);
  // Filled shapes stand on zero.
  if (!values.length || series.some(({ shape }) => shape === "area" || shape === "bars"))
    values.push(0);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return [low, high > low ? high : low + Math.max(1, Math.abs(low) / 100)];
}

/** Round values that span the extent in at most `count` steps. @param {number[]} extent @param {number} count */
function levels([low, high], count) {
  for (let power = 10 ** Math.floor(Math.log10((high - low) / count)); ; power *= 10) {
    for (const step of [power, 2 * power, 2.5 * power, 5 * power]) {
      const first = Math.floor(low / step);
      const steps = Math.ceil(high / step) - first;
      if (steps <= count) return Array.from({ length: steps + 1 }, (_, i) => (first + i) * step);
    }
  }
}

/** Splits where a pause is much longer than those around it, since poll rates differ. @param {Point[]} points */
function runs(points) {
  /** @param {number} i */
  const pause = (i) => (points[i] && points[i - 1] ? points[i].start - points[i - 1].start : 0);
  /** @type {Point[][]} */
  const all = [];
  points.forEach((point, i) => {
    const usual = Math.max(pause(i - 1), pause(i + 1), point.end - point.start);
    if (i === 0 || pause(i) > Math.min(2.5 * usual, point.end - point.start + 3600)) all.push([]);
    all.at(-1)?.push(point);
  });
  return all;
}

/** @param {Series} series @param {Scale} x @param {Scale} y */
function curve({ shape, points, dashed }, x, y) {
  /** @param {number} time @param {number} value */
  const at = (time, value) => `${x(time).toFixed(1)},${y(value).toFixed(1)}`;
  let [line, filled] = ["", ""];
  for (const run of runs(points)) {
    const corners = run.flatMap((p) =>
      shape === "steps" ? [at(p.start, p.value), at(p.end, p.value)] : [at(middle(p), p.value)],
    );
    // The last stroke makes a lone point a dot.
    line += `M${corners.join("L")}h0`;
    if (shape === "area") {
      filled += `M${at(middle(run[0]), 0)}L${corners.join("L")}V${y(0).toFixed(1)}Z`;
    } else if (shape === "band") {
      const upper = run.map((p) => at(middle(p), p.max ?? p.value));
      const lower = run.map((p) => at(middle(p), p.min ?? p.value)).reverse();
      filled += `M${[...upper, ...lower].join("L")}Z`;
    }
  }
  const stroke = svg("path", { class: dashed ? "line dashed" : "line", d: line });
  return [svg("path", { class: "fill", d: filled }), stroke];
}

/** @param {Series} series @param {Series[]} lanes those that share a slot @param {Scale} x @param {Scale} y */
function bars(series, lanes, x, y) {
  return series.points.map(({ start, end, value }) => {
    const room = x(end) - x(start);
    const lane = lanes.length > 1 ? Math.min(28, (room * 0.72) / lanes.length) : room;
    const left = x(start) + (room - lane * lanes.length) / 2 + lane * lanes.indexOf(series);
    const width = lane > 3 ? lane - 1 : lane;
    const [top, height] = [Math.min(y(0), y(value)), Math.abs(y(value) - y(0))];
    return svg("rect", {
      class: "bar",
      x: left,
      y: top,
      width,
      height,
      rx: Math.min(2, width / 4),
    });
  });
}

/** @param {Picture} picture @param {Box} box @param {Scale} x */
function timeAxis(picture, box, x) {
  const { periods } = picture;
  const most = Math.max(4, (box.right - box.left) / 72);
  const every = Math.ceil((periods?.length ?? 1) / (most * 1.3));
  const ticks = periods
    ?.filter((_, i) => (periods.length - 1 - i) % every === 0)
    .map((period) => ({ time: middle(period), label: period.short }));
  return (ticks ?? timeTicks(picture, most)).map(({ time, label }) => {
    const anchor = x(time) > box.right - 14 && !periods ? "end" : "middle";
    return svg("text", { x: x(time), y: box.bottom + 18, "text-anchor": anchor }, label);
  });
}

/** @param {Picture} picture @param {Box} box @param {Scale} x */
export function plot(picture, box, x) {
  const depth = box.bottom - box.top;
  const most = Math.max(2, Math.min(8, Math.round(depth / 28)));
  const values = levels(picture.limits ?? extent(picture.series), most);
  const [low, high] = [values[0], values[values.length - 1]];
  /** @type {Scale} */
  const y = (value) => box.bottom - ((value - low) / (high - low)) * depth;
  const grid = values.flatMap((value) => {
    const level = Math.round(y(value)) + 0.5;
    const ends = { x1: box.left, x2: box.right, y1: level, y2: level };
    const label = picture.series[0]?.format(value);
    return [
      svg("line", { class: value === 0 ? "rule zero" : "rule", ...ends }),
      svg("text", { x: box.left - 8, y: level + 4, "text-anchor": "end" }, label),
    ];
  });
  const stripes = (picture.periods ?? []).map(({ start, end }, i) => {
    const place = { x: x(start), width: x(end) - x(start), y: box.top, height: depth };
    return i % 2 === 1 && svg("rect", { class: "stripe", ...place });
  });
  // The newest step is still running, and its middle may lie past the edge.
  /** @type {Scale} */
  const inside = (time) => Math.min(x(time), box.right - 1);
  const shapes = picture.series.map((series) => {
    const parts =
      series.shape === "bars"
        ? bars(series, picture.periods ? picture.series : [series], x, y)
        : curve(series, inside, y);
    return svg("g", { class: `series ${series.color}` }, ...parts);
  });
  // An inner drawing cuts off what lies outside the range.
  const [width, height] = [box.right - box.left, box.bottom + 2];
  const clip = { x: box.left, width, height, viewBox: `${box.left} 0 ${width} ${height}` };
  const times = picture.sharesAxis ? [] : timeAxis(picture, box, x);
  const axis = svg("g", {}, ...stripes, ...grid, ...times);
  return [axis, svg("svg", clip, ...shapes)];
}
