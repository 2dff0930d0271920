// Numbers as people read them. A missing value is a dash, never a zero.

export const MISSING = "–";

/** @type {Map<number, Intl.NumberFormat>} */
const formats = new Map();

/** @param {number | null | undefined} value @param {number} decimals at most */
export function number(value, decimals = 0) {
  if (value == null) return MISSING;
  const format =
    formats.get(decimals) ?? new Intl.NumberFormat(undefined, { maximumFractionDigits: decimals });
  formats.set(decimals, format);
  return format.format(Number(value.toFixed(decimals)) || 0).replace("-", "−");
}

/** @param {number | null | undefined} value @param {string | null} unit @param {number} decimals */
export function amount(value, unit, decimals = 0) {
  return value == null || !unit ? number(value, decimals) : `${number(value, decimals)} ${unit}`;
}

/** @param {number | null | undefined} watts */
export function power(watts) {
  if (watts == null || Math.abs(watts) < 999.5) return amount(watts, "W");
  return amount(watts / 1000, "kW", Math.abs(watts) < 10_000 ? 2 : 1);
}

/** @param {number | null | undefined} kwh */
export function energy(kwh) {
  if (kwh != null && kwh >= 10_000) return amount(kwh / 1000, "MWh", 1);
  return amount(kwh, "kWh", kwh != null && kwh < 1 ? 2 : kwh != null && kwh < 100 ? 1 : 0);
}

/** @param {number | null | undefined} share */
export const percent = (share) => amount(share, "%");

/** @param {number} count */
export function bytes(count) {
  return count < 1e9 ? amount(count / 1e6, "MB", 1) : amount(count / 1e9, "GB", 2);
}

/** The largest units, like "2 h 5 min". @param {number | null} seconds */
export function duration(seconds, units = 2) {
  if (seconds == null || seconds < 10) return amount(seconds, "s", 1);
  const whole = Math.round(seconds);
  const counts = [whole / 86_400, (whole / 3600) % 24, (whole / 60) % 60, whole % 60];
  const parts = ["d", "h", "min", "s"].map((unit, i) => ({ unit, count: Math.floor(counts[i]) }));
  const first = parts.findIndex(({ count }) => count > 0);
  const shown = parts.slice(first, first + units).filter(({ count }) => count > 0);
  return shown.map(({ count, unit }) => `${count} ${unit}`).join(" ");
}

/** @param {string} text */
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** A key like `fail_safe` as words. @param {string} key */
export const words = (key) => sentence(key.replaceAll("_", " "));
