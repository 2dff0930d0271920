// Talks to the daemon. Paths are relative, so the page also works under a proxy's prefix.

import { byId, inputById } from "./dom.js";

/** @import { Status } from "./types" */

const BASE = "api/v1/";
const TIMEOUT_MS = 30_000;
const TOKEN_KEY = "wattloop-token";

/** @param {string} path @param {RequestInit} options */
async function send(path, options = {}) {
  try {
    return await fetch(BASE + path, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch {
    throw new Error("wattloop does not answer");
  }
}

/** @param {Response} response */
async function refusal(response) {
  const body = await response.json().catch(() => ({}));
  return new Error(body.error ?? `The server answered ${response.status}`);
}

/** @template T @param {string} path @param {Record<string, string>} query @returns {Promise<T>} */
export async function get(path, query = {}) {
  const response = await send(`${path}?${new URLSearchParams(query)}`);
  if (!response.ok) throw await refusal(response);
  return response.json();
}

/** Asks for the token if it is needed. @param {string} method @param {string} path @param {object} [body] */
export async function change(method, path, body) {
  /** @param {string | null} token */
  const attempt = (token) => {
    const headers = new Headers({ "content-type": "application/json" });
    if (token) headers.set("authorization", `Bearer ${token}`);
    return send(path, { method, headers, body: JSON.stringify(body) });
  };
  let response = await attempt(sessionStorage.getItem(TOKEN_KEY));
  if (response.status === 401) {
    const token = await askForToken();
    if (!token) throw new Error("Nothing was changed without the token");
    response = await attempt(token);
    if (response.status !== 401) sessionStorage.setItem(TOKEN_KEY, token);
  }
  if (!response.ok) throw await refusal(response);
}

/** @returns {Promise<string>} empty if cancelled */
async function askForToken() {
  const dialog = /** @type {HTMLDialogElement} */ (byId("token-dialog"));
  const input = inputById("token");
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((closed) => dialog.addEventListener("close", closed, { once: true }));
  const token = dialog.returnValue ? input.value.trim() : "";
  input.value = "";
  return token;
}

/**
 * Calls `onStatus` about once a second while the tab is visible. Where the stream fails or falls
 * silent, it polls and tries the stream again.
 * @param {(status: Status) => void} onStatus
 */
export function follow(onStatus) {
  const RETRY_MS = 3000;
  /** @type {EventSource | undefined} */
  let stream;
  let heard = 0;
  let isPolling = false;
  const connect = () => {
    stream?.close();
    // Browsers allow six connections to a host, so background tabs give theirs up.
    if (document.hidden) return;
    heard = performance.now();
    stream = new EventSource(`${BASE}stream`);
    stream.onmessage = (message) => {
      heard = performance.now();
      onStatus(JSON.parse(message.data));
    };
  };
  setInterval(async () => {
    if (document.hidden || isPolling || performance.now() - heard < RETRY_MS) return;
    connect();
    isPolling = true;
    const status = await get("status").catch(() => null);
    isPolling = false;
    if (status) onStatus(status);
  }, 500);
  document.addEventListener("visibilitychange", connect);
  connect();
}
