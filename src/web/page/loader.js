// Keeps a card's data fresh, and marks the card when that fails.

import { fill } from "./dom.js";
import { sentence } from "./format.js";

const RETRY_S = 3;

/** Runs `work`, and shows its error in the card. @param {Element} card @param {() => Promise<void>} work */
export async function attempt(card, work) {
  let problem = "";
  try {
    await work();
  } catch (error) {
    problem = sentence(error instanceof Error ? error.message : String(error));
  }
  const place = card.querySelector(":scope > .problem");
  if (place) fill(place, problem);
  return !problem;
}

/** One load at a time, so that answers cannot overtake each other. */
export class Loader {
  #card;
  #load;
  #isBusy = false;
  #isWanted = false;
  #hasFailed = false;
  #loadedMs = -Infinity;

  /** @param {Element} card @param {() => Promise<void>} load */
  constructor(card, load) {
    this.#card = card;
    this.#load = load;
  }

  /** Loads if the data is older than this. @param {number} seconds */
  keepWithin(seconds) {
    const ageS = (Date.now() - this.#loadedMs) / 1000;
    if (!this.#isBusy && Math.abs(ageS) >= (this.#hasFailed ? RETRY_S : seconds)) this.reload();
  }

  async reload() {
    this.#isWanted = true;
    if (this.#isBusy) return;
    this.#isBusy = true;
    while (this.#isWanted) {
      this.#isWanted = false;
      this.#hasFailed = !(await attempt(this.#card, this.#load));
    }
    this.#card.classList.toggle("outdated", this.#hasFailed);
    this.#loadedMs = Date.now();
    this.#isBusy = false;
  }
}
