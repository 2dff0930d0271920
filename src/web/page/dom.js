// Builds and updates elements. Text only ever becomes text nodes: nothing here parses markup.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | null | undefined | false>} Attributes */

/** @param {Child[]} children */
const present = (children) => /** @type {(Node | string)[]} */ (children.filter(Boolean));

/** @template {Element} E @param {E} element @param {Attributes} attributes @param {Child[]} children */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(name, String(value));
  }
  element.append(...present(children));
  return element;
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function html(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} name @param {Attributes} attributes */
export function icon(name, attributes = {}) {
  const shape = svg("use", { href: `icons.svg#${name}` });
  return svg("svg", { class: "icon", "aria-hidden": "true", ...attributes }, shape);
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** The value of the checked radio button. @param {Element} group */
export const chosen = (group) => group.querySelector(":checked")?.getAttribute("value") ?? "";

/**
 * Gives `parent` these children by changing only what differs, so that focus, selections and
 * animations outlive an update. Listeners on the new nodes may be lost: listen on the parent.
 * @param {Node} parent @param {Child[]} children
 */
export function fill(parent, ...children) {
  const wanted = present(children);
  wanted.forEach((child, index) => {
    const next = typeof child === "string" ? document.createTextNode(child) : child;
    const old = parent.childNodes[index];
    if (!old) parent.appendChild(next);
    else if (old.nodeName !== next.nodeName) old.replaceWith(next);
    else if (!old.isEqualNode(next)) patch(old, next);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @param {Node} old @param {Node} next */
function patch(old, next) {
  if (!(old instanceof Element && next instanceof Element)) {
    old.nodeValue = next.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!next.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  fill(old, ...next.childNodes);
}

/** @param {string} text @param {string} tone */
export const pill = (text, tone) => html("span", { class: `pill ${tone}` }, text);

/** @param {string} term @param {Child[]} value */
export function fact(term, ...value) {
  return html("div", {}, html("dt", {}, term), html("dd", {}, ...value));
}

/** @param {string[]} headings @param {Element[]} rows */
export function table(headings, rows) {
  const head = html("tr", {}, ...headings.map((text) => html("th", { scope: "col" }, text)));
  return html("table", {}, html("thead", {}, head), html("tbody", {}, ...rows));
}

/** Whether the texts together hold every word of a search. @param {string} search @param {unknown[]} texts */
export function matches(search, ...texts) {
  const all = texts.join(" ").toLowerCase();
  const words = search.toLowerCase().split(/\s+/);
  return words.every((word) => all.includes(word));
}
