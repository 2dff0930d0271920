// The first page: what happens now, today's energy, and the last day.

import { get } from "../api.js";
import { DAY, now } from "../calendar.js";
import { Chart } from "../chart/chart.js";
import { siteHistory } from "../chart/stored.js";
import { byId, fill } from "../dom.js";
import { Loader } from "../loader.js";
import { showControl } from "./control.js";
import { tiles } from "./energy.js";
import { showFlow } from "./flow.js";
import { showOverride } from "./override.js";
import { plan } from "./plan.js";

/** @import { Period, View } from "../types" */

const chart = new Chart(byId("day-chart"), "Power in the last 24 hours");

const day = new Loader(byId("day-card"), async () => {
  const span = { start: now() - DAY, end: now() };
  chart.show({ ...span, series: (await siteHistory(span, innerWidth < 700 ? 100 : 300)).series });
});

const today = new Loader(byId("today"), async () => {
  /** @type {{ periods: Period[] }} */
  const { periods } = await get("energy");
  fill(byId("today-tiles"), ...tiles(periods, " today"));
});

/** @type {View} */
export const overview = {
  update(status) {
    showFlow(status);
    showControl(status.control);
    showOverride(status.control);
    today.keepWithin(30);
    // The first plan takes a moment.
    plan.keepWithin(status.uptime_s < 60 ? 2 : 10);
    day.keepWithin(60);
  },
};
