// The frame: tabs, theme, and whether what is shown is still live.

import { follow } from "./api.js";
import { now, setClock, show } from "./calendar.js";
import { byId, fill, html, icon } from "./dom.js";
import { sentence } from "./format.js";
import { showProblems, showSilence } from "./views/banners.js";
import { devices } from "./views/devices.js";
import { energy } from "./views/energy.js";
import { events } from "./views/events.js";
import { health } from "./views/health.js";
import { history } from "./views/history.js";
import { overview } from "./views/overview.js";

/** @import { Status, View } from "./types" */

const STALE_AFTER_MS = 5000;
const THEME_KEY = "wattloop-theme";

/** @type {Record<string, View>} */
const VIEWS = { now: overview, history, energy, devices, events, health };

/** @type {Status | undefined} */
let latest;
let heardMs = Date.now();
let current = "";

function route() {
  const [asked, query] = location.hash.slice(1).split("?");
  current = Object.hasOwn(VIEWS, asked) ? asked : "now";
  const tabs = Object.keys(VIEWS).map((name) => {
    byId(`view-${name}`).hidden = name !== current || !latest;
    const attributes = { href: `#${name}`, "aria-current": name === current && "page" };
    return html("a", attributes, icon(name), sentence(name));
  });
  fill(byId("tabs"), ...tabs);
  if (!latest) return;
  VIEWS[current].enter?.(new URLSearchParams(query));
  VIEWS[current].update(latest);
}

function showLiveness() {
  const isSilent = Math.abs(Date.now() - heardMs) > STALE_AFTER_MS;
  if (!latest && !isSilent) return;
  const word = isSilent ? "Offline" : latest?.stalled ? "Stalled" : "Live";
  document.body.classList.toggle("stale", word !== "Live");
  byId("link").className = `pill ${word === "Live" ? "good" : "bad"}`;
  fill(byId("link"), word);
  const since = latest ? ` What you see is from ${show(now(), "instant")}.` : "";
  if (latest && !isSilent) showProblems(latest.problems);
  else showSilence(`wattloop does not answer.${since}`);
}

/** @param {Status} status */
function take(status) {
  // A new version brings a new page.
  if (latest && latest.version !== status.version) location.reload();
  const isFirst = !latest;
  [latest, heardMs] = [status, Date.now()];
  setClock(status);
  document.title = `${status.site} · wattloop`;
  fill(byId("site-name"), status.site);
  byId("simulated").hidden = !status.simulated;
  showLiveness();
  if (isFirst) route();
  else VIEWS[current].update(status);
}

function offerThemes() {
  const { dataset } = document.documentElement;
  const system = () => (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  dataset.theme = localStorage.getItem(THEME_KEY) ?? "";
  byId("theme").addEventListener("click", () => {
    const next = (dataset.theme || system()) === "dark" ? "light" : "dark";
    dataset.theme = next === system() ? "" : next;
    localStorage.setItem(THEME_KEY, dataset.theme);
  });
}

route();
addEventListener("hashchange", route);
setInterval(showLiveness, 1000);
follow(take);
offerThemes();
