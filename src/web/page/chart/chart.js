// A chart with a legend, a read-out and zoom, for mouse, touch and keyboard.

import { DAY, show } from "../calendar.js";
import { fill, html, svg } from "../dom.js";
import { middle, plot } from "./plot.js";

/** @import { Picture, Span } from "../types" */
/** @typedef {"earlier" | "later" | "in" | "out"} Move */
/** @typedef {{ select(span: Span): void, move(move: Move, around?: number): void }} Zoom */

const LEAST_DRAG_PX = 8;

/** @template {Span} T @param {T[]} spans @param {number} time */
function nearest(spans, time) {
  /** @param {T} span */
  const distance = (span) => Math.max(span.start - time, time - span.end);
  return spans.reduce((best, s) => (distance(s) < distance(best) ? s : best), spans[0]);
}

export class Chart {
  /** @type {Picture} */
  #picture = { start: 0, end: 1, series: [] };
  #box = { left: 0, right: 1, top: 0, bottom: 1 };
  #legend = html("div", { class: "legend" });
  #drawing = svg("g");
  #marks = svg("g");
  #readout = html("div", { class: "readout", role: "status" });
  #frame;
  #zoom;
  #hidden;
  /** The time being read. @type {number | undefined} */
  #cursor;
  /** The time where a drag began. @type {number | undefined} */
  #anchor;

  /** @param {HTMLElement} parent @param {string} label @param {{ zoom?: Zoom, hidden?: string[] }} options */
  constructor(parent, label, { zoom, hidden = [] } = {}) {
    this.#zoom = zoom;
    this.#hidden = new Set(hidden);
    const canvas = svg("svg", { "aria-hidden": "true" }, this.#drawing, this.#marks);
    const named = { role: "group", "aria-label": `${label}. The arrow keys read its values.` };
    this.#frame = html("div", { class: "chart", tabindex: 0, ...named }, canvas, this.#readout);
    parent.append(this.#legend, this.#frame);
    new ResizeObserver(() => this.#draw()).observe(this.#frame);
    this.#listen();
  }

  /** How many points are worth drawing. A year's days always fit. */
  get resolution() {
    return Math.max(370, Math.min(750, Math.round(this.#frame.clientWidth / 1.5)));
  }

  /** @param {Picture} picture */
  show(picture) {
    this.#picture = picture;
    this.#draw();
  }

  get #visible() {
    return this.#picture.series.filter((s) => s.points.length && !this.#hidden.has(s.label));
  }

  /** @param {number} time */
  #x = (time) => {
    const [{ start, end }, { left, right }] = [this.#picture, this.#box];
    return left + ((time - start) / (end - start)) * (right - left);
  };

  /** @param {MouseEvent} event */
  #timeAt(event) {
    const [{ start, end }, { left, right }] = [this.#picture, this.#box];
    const share =
      (event.clientX - this.#frame.getBoundingClientRect().left - left) / (right - left);
    return start + Math.max(0, Math.min(1, share)) * (end - start);
  }

  #draw() {
    const { clientWidth: width, clientHeight: height } = this.#frame;
    const { series, sharesAxis } = this.#picture;
    if (!width || !series.length) return;
    this.#box = { left: 56, right: width - 6, top: 8, bottom: height - (sharesAxis ? 8 : 24) };
    const known = series.filter(({ points }) => points.length);
    const keys = known.map(({ label, color, dashed }) => {
      const state = { value: label, "aria-pressed": String(!this.#hidden.has(label)) };
      const kind = `key ${color}${dashed ? " dashed" : ""}`;
      return html("button", { type: "button", class: kind, ...state }, label);
    });
    fill(this.#legend, ...keys);
    const centre = { class: "empty", x: width / 2, y: height / 2 - 12, "text-anchor": "middle" };
    this.#drawing.replaceChildren(
      ...plot({ ...this.#picture, series: this.#visible }, this.#box, this.#x),
      known.length ? "" : svg("text", centre, "Nothing was recorded in this time"),
    );
    this.#point(this.#cursor);
  }

  /** Shows the values at a time, or none. @param {number | undefined} time */
  #point(time) {
    this.#cursor = time;
    const points = this.#visible.flatMap((series) => series.points);
    const slot = time === undefined ? undefined : nearest(points, time);
    const marks = [];
    if (time !== undefined && this.#anchor !== undefined) {
      marks.push(
        this.#mark("selection", Math.min(time, this.#anchor), Math.max(time, this.#anchor)),
      );
    }
    if (slot) marks.push(this.#mark("cursor", slot.start, slot.end));
    this.#marks.replaceChildren(...marks);
    fill(this.#readout, ...(slot ? this.#describe(slot) : []));
    if (!slot) return;
    const [x, width] = [this.#x(middle(slot)), this.#readout.offsetWidth];
    const left = x > this.#frame.clientWidth / 2 ? x - width - 14 : x + 14;
    this.#readout.style.left = `${Math.max(0, Math.min(left, this.#frame.clientWidth - width))}px`;
  }

  /** @param {string} kind @param {number} start @param {number} end */
  #mark(kind, start, end) {
    const { left, top, bottom } = this.#box;
    const x = Math.max(left, this.#x(start));
    const width = Math.max(1.5, this.#x(end) - x);
    return svg("rect", { class: kind, x, width, y: top, height: bottom - top });
  }

  /** @param {Span} slot */
  #describe(slot) {
    const [time, length] = [middle(slot), slot.end - slot.start];
    /** @param {Span} span */
    const holds = ({ start, end }) => start <= time && time < end;
    const style = length < 60 ? "instant" : length < DAY ? "moment" : "date";
    const title =
      this.#picture.periods?.find(holds)?.long ?? show(length === DAY ? time : slot.start, style);
    const rows = this.#visible.map(({ label, color, points, format }) => {
      const point = points.find(holds);
      if (!point) return null;
      const name = html("span", { class: `key ${color}` }, point.note ?? label);
      return html("div", {}, name, html("b", {}, format(point.value)));
    });
    return [html("strong", {}, title), ...rows];
  }

  #listen() {
    const frame = this.#frame;
    this.#legend.addEventListener("click", ({ target }) => {
      if (!(target instanceof HTMLButtonElement)) return;
      if (!this.#hidden.delete(target.value)) this.#hidden.add(target.value);
      this.#draw();
    });
    frame.addEventListener("pointerdown", (event) => {
      if (this.#zoom && event.button === 0) this.#anchor = this.#timeAt(event);
      frame.setPointerCapture(event.pointerId);
      this.#point(this.#timeAt(event));
    });
    frame.addEventListener("pointermove", (event) => this.#point(this.#timeAt(event)));
    frame.addEventListener("pointerup", (event) => this.#release(this.#timeAt(event)));
    frame.addEventListener("pointerleave", (event) => {
      if (event.pointerType !== "touch") this.#leave();
    });
    frame.addEventListener("pointercancel", () => this.#leave());
    frame.addEventListener("blur", () => this.#leave());
    frame.addEventListener("dblclick", (event) => this.#zoom?.move("out", this.#timeAt(event)));
    frame.addEventListener("keydown", (event) => {
      if (!event.ctrlKey && !event.metaKey && !event.altKey) this.#press(event);
    });
  }

  #leave() {
    this.#anchor = undefined;
    this.#point(undefined);
  }

  /** @param {number} time */
  #release(time) {
    const anchor = this.#anchor ?? time;
    this.#anchor = undefined;
    if (Math.abs(this.#x(time) - this.#x(anchor)) < LEAST_DRAG_PX) return;
    this.#point(undefined);
    this.#zoom?.select({ start: Math.min(anchor, time), end: Math.max(anchor, time) });
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (direction && event.shiftKey) this.#zoom?.move(direction < 0 ? "earlier" : "later");
    else if (direction) this.#step(direction);
    else if (event.key === "+" || event.key === "=") this.#zoom?.move("in", this.#cursor);
    else if (event.key === "-") this.#zoom?.move("out", this.#cursor);
    else if (event.key === "Escape") this.#leave();
    else return;
    event.preventDefault();
  }

  /** @param {number} direction */
  #step(direction) {
    const from = this.#cursor ?? -direction * Infinity;
    const times = this.#visible.flatMap((series) => series.points.map(middle));
    const ahead = times.filter((time) => (time - from) * direction > 0);
    if (ahead.length) this.#point(direction > 0 ? Math.min(...ahead) : Math.max(...ahead));
  }
}
