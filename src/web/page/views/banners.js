// The list of problems, above every tab.

import { change } from "../api.js";
import { show } from "../calendar.js";
import { byId, fill, html } from "../dom.js";
import { attempt } from "../loader.js";

/** @import { Problem } from "../types" */

/** More would push the page out of sight. The gravest come first. */
const MOST_OPEN = 3;

const list = byId("banner-list");
const more = byId("banner-more");

/** @param {Problem} problem */
function banner({ key, level, source, text, since, dismissible }) {
  const start = show(Date.parse(since) / 1000, "instant");
  return html(
    "div",
    { class: level >= 2 ? "banner" : "banner warn" },
    html("p", {}, html("b", {}, source), `: ${text}`),
    html("span", { class: "hint" }, dismissible ? start : `since ${start}`),
    dismissible && html("button", { type: "button", "data-key": key }, "Dismiss"),
  );
}

/** @param {Problem[]} problems */
export function showProblems(problems) {
  const rest = problems.slice(MOST_OPEN);
  fill(list, ...problems.slice(0, MOST_OPEN).map(banner));
  more.hidden = rest.length === 0;
  fill(more, html("summary", {}, `${rest.length} more`), ...rest.map(banner));
}

/** @param {string} text */
export function showSilence(text) {
  fill(list, html("p", { class: "banner" }, text));
  more.hidden = true;
}

byId("banners").addEventListener("click", ({ target }) => {
  const key = target instanceof HTMLElement && target.dataset.key;
  if (key) attempt(byId("banners"), () => change("DELETE", `problems/${key}`));
});
