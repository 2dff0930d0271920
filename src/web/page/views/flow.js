// The live power flow: four nodes around a hub, with dots that run the way the power does.

import { byId, fill, icon, svg } from "../dom.js";
import { duration, percent, power } from "../format.js";

/** @import { Status } from "../types" */

const HUB = { x: 190, y: 196 };
const RADIUS = 50;
/** Below this, a flow is measuring noise. */
const IDLE_W = 15;

/** `inward` is the sign of power that runs to the hub; `verbs` are for positive and negative. */
const NODES = [
  { name: "pv", label: "Solar", x: 190, y: 74, inward: 1, verbs: [] },
  { name: "grid", label: "Grid", x: 56, y: 196, inward: 1, verbs: ["importing", "exporting"] },
  { name: "load", label: "Home", x: 324, y: 196, inward: -1, verbs: [] },
  {
    name: "battery",
    label: "Battery",
    x: 190,
    y: 318,
    inward: 1,
    verbs: ["discharging", "charging"],
  },
];
/** @typedef {(typeof NODES)[number]} FlowNode */

/** @param {FlowNode} node @param {number} watts */
function wire({ x, y, inward }, watts) {
  const share = (RADIUS + 3) / Math.hypot(HUB.x - x, HUB.y - y);
  const d = `M${x + (HUB.x - x) * share},${y + (HUB.y - y) * share}L${HUB.x},${HUB.y}`;
  const direction = Math.abs(watts) < IDLE_W ? "idle" : watts * inward > 0 ? "inward" : "outward";
  const width = 4 + Math.min(3.5, Math.abs(watts) / 1500);
  return [
    svg("path", { class: "wire", d }),
    svg("path", { class: `dots ${direction}`, d, "stroke-width": width.toFixed(1) }),
  ];
}

/** @param {FlowNode} node @param {Status["signals"]} signals */
function reading({ name, verbs }, signals) {
  const { value = null, age_s = null } = signals[`${name}_w`] ?? {};
  if (value === null) {
    return { text: power(null), note: age_s === null ? "no data" : `${duration(age_s)} old` };
  }
  if (!verbs.length) return { text: power(value), note: "" };
  const note = Math.abs(value) < IDLE_W ? "idle" : verbs[value > 0 ? 0 : 1];
  return { text: power(Math.abs(value)), note };
}

/** @param {FlowNode} node @param {Status["signals"]} signals */
function draw(node, signals) {
  const { name, label, x, y } = node;
  const watts = signals[`${name}_w`]?.value;
  const { text, note } = reading(node, signals);
  const hasSoc = name === "battery" && signals.soc_pct;
  const soc = signals.soc_pct?.value;
  const circle = { cx: x, cy: y, r: RADIUS };
  const arc = {
    pathLength: 100,
    "stroke-dasharray": `${soc} 100`,
    transform: `rotate(-90 ${x} ${y})`,
  };
  const labelY = name === "pv" ? y - RADIUS - 11 : y + RADIUS + 21;
  const shift = hasSoc ? -6 : 0;
  return svg(
    "g",
    { class: `node ${name}${watts == null ? " missing" : ""}` },
    ...wire(node, watts ?? 0),
    svg("circle", { class: hasSoc ? "disc gauge" : "disc", ...circle }),
    hasSoc && !!soc && svg("circle", { class: "charge", ...circle, ...arc }),
    icon(name, { x: x - 14, y: y - 31 + shift, width: 28, height: 28 }),
    svg("text", { class: "value", x, y: y + 18 + shift * 1.5 }, hasSoc ? percent(soc) : text),
    hasSoc && svg("text", { class: "second", x, y: y + 27 }, text),
    svg("text", { class: "label", x, y: labelY }, label, svg("tspan", {}, note && ` ${note}`)),
  );
}

/** @param {Status} status */
export function showFlow({ signals }) {
  const nodes = NODES.filter(
    ({ name }) => signals[`${name}_w`] || (name === "battery" && signals.soc_pct),
  );
  const spoken = nodes.map((node) => {
    const { text, note } = reading(node, signals);
    return `${node.label} ${note} ${text}`;
  });
  if (signals.soc_pct) spoken.push(`State of charge ${percent(signals.soc_pct.value)}`);
  byId("flow-card").hidden = !nodes.length;
  byId("flow").setAttribute("aria-label", spoken.join(". "));
  const bottom = Math.max(HUB.y + 12, ...nodes.map(({ y }) => y + RADIUS + 24));
  byId("flow").setAttribute("viewBox", `0 0 ${2 * HUB.x} ${bottom}`);
  const hub = svg("circle", { class: "hub", cx: HUB.x, cy: HUB.y, r: 8 });
  fill(byId("flow"), ...nodes.map((node) => draw(node, signals)), hub);
}
