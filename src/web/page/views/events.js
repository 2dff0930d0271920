// The latest events, newest first.

import { get } from "../api.js";
import { show } from "../calendar.js";
import { byId, chosen, fill, html, inputById, matches, pill } from "../dom.js";
import { words } from "../format.js";
import { Loader } from "../loader.js";

/** @import { StoredEvent, View } from "../types" */

const TONES = { info: "plain", warning: "warn", error: "bad" };
const search = inputById("events-search");
/** @type {StoredEvent[]} */
let stored = [];

/** @param {StoredEvent} event */
function row({ time, kind, level, source, text }) {
  return html(
    "li",
    {},
    html("time", { datetime: time }, show(Date.parse(time) / 1000, "instant")),
    html("span", { title: level }, pill(words(kind), TONES[level])),
    html("p", {}, html("b", {}, source), `: ${text}`),
  );
}

function showEvents() {
  const wantsAll = chosen(byId("events-levels")) === "all";
  const found = stored.filter(({ level, kind, source, text }) => {
    return (wantsAll || level !== "info") && matches(search.value, words(kind), source, text);
  });
  const none = !found.length && html("li", { class: "hint" }, "No such events");
  fill(byId("events"), ...found.map(row), none);
}

const loader = new Loader(byId("events-card"), async () => {
  /** @type {{ events: StoredEvent[] }} */
  const answer = await get("events", { count: "300" });
  stored = answer.events;
  showEvents();
});

search.addEventListener("input", showEvents);
byId("events-levels").addEventListener("change", showEvents);

/** @type {View} */
export const events = { update: () => loader.keepWithin(5) };
