// Time as the site has it: the daemon's clock and zone, wherever the browser is. In Unix seconds.

/** @import { Span, Status } from "./types" */

export const HOUR = 3600;
export const DAY = 86_400;

/** @satisfies {Record<string, Intl.DateTimeFormatOptions>} */
const STYLES = {
  second: { timeStyle: "medium" },
  minute: { timeStyle: "short" },
  day: { month: "short", day: "numeric" },
  weekday: { weekday: "short" },
  month: { month: "short" },
  year: { year: "numeric" },
  date: { weekday: "short", year: "numeric", month: "short", day: "numeric" },
  monthOfYear: { year: "numeric", month: "long" },
  moment: { dateStyle: "medium", timeStyle: "short" },
  instant: { dateStyle: "medium", timeStyle: "medium" },
  offset: { timeZoneName: "longOffset" },
};
/** @typedef {keyof typeof STYLES} Style */

/** @type {Map<Style, Intl.DateTimeFormat>} */
const formats = new Map();
let zone = "UTC";
let latest = 0;

/** @param {Status} status */
export function setClock(status) {
  latest = Date.parse(status.time) / 1000;
  if (status.timezone !== zone) formats.clear();
  zone = status.timezone;
}

/** The time of the last status. */
export const now = () => latest;

/** @param {number} time @param {Style} style */
export function show(time, style) {
  const locale = style === "offset" ? "en" : undefined;
  const format =
    formats.get(style) ?? new Intl.DateTimeFormat(locale, { ...STYLES[style], timeZone: zone });
  formats.set(style, format);
  return format.format(time * 1000);
}

/** @param {number} time */
function offset(time) {
  const [, sign, hours, minutes] = show(time, "offset").match(/GMT([+−-])(\d+):(\d+)/) ?? [];
  return sign ? (sign === "+" ? 1 : -1) * (Number(hours) * HOUR + Number(minutes) * 60) : 0;
}

/** The moment at which the site's clocks show what UTC's show at `wall`. @param {number} wall */
const fromWall = (wall) => wall - offset(wall - offset(wall));

/** Like 2026-06-01. @param {number} time */
export const isoDate = (time) => new Date((time + offset(time)) * 1000).toISOString().slice(0, 10);

const TICK_STEPS = [
  ...[5, 15, 30, 60, 120, 300, 600, 900, 1800],
  ...[1, 2, 3, 6, 12, 24, 48, 96, 168, 336].map((hours) => hours * HOUR),
];

/** At most `most` round times for an axis. @param {Span} span @param {number} most */
export function timeTicks({ start, end }, most) {
  const least = (end - start) / most;
  const step = TICK_STEPS.find((step) => step >= least);
  if (!step) return monthTicks({ start, end }, least);
  const ticks = [];
  const last = end + offset(end);
  for (let wall = Math.ceil((start + offset(start)) / step) * step; wall <= last; wall += step) {
    const time = fromWall(wall);
    const style = wall % DAY === 0 ? "day" : step < 60 ? "second" : "minute";
    if (time >= start && time <= end) ticks.push({ time, label: show(time, style) });
  }
  return ticks;
}

/** @param {Span} span @param {number} least seconds between ticks */
function monthTicks({ start, end }, least) {
  const step = [1, 2, 3, 6, 12, 24].find((months) => months * 31 * DAY >= least) ?? 60;
  const year = new Date(start * 1000).getUTCFullYear();
  const ticks = [];
  for (let month = 0; ; month += step) {
    const time = fromWall(Date.UTC(year, month) / 1000);
    if (time > end) return ticks;
    if (time >= start) ticks.push({ time, label: show(time, month % 12 ? "month" : "year") });
  }
}
