// Draws the view that the address names, and draws it again when the samples change.

import { here, sampler, samplerAddress } from "./address.js";
import { Refusal, Unreachable, ask } from "./api.js";
import { h, update } from "./dom.js";
import { notice, setClock, tickAges } from "./format.js";
import { keyView } from "./views/key.js";
import { keysView } from "./views/keys.js";
import { forgetOpenRecord } from "./views/records.js";
import { samplersView } from "./views/samplers.js";
import { banner, isListOfSamplers, loginView, statusBar } from "./views/status.js";

const POLL_MS = 2000;
const main = document.querySelector("main");
const state = { sampler: sampler(), status: null, signedIn: false, reachable: true, paused: false, drawnVersion: null };
let drawings = 0;

function drawStatus() {
  const pause = () => { state.paused = !state.paused; drawStatus(); };
  update(document.querySelector("#status"), statusBar(state, pause));
  update(document.querySelector("#banner"), banner(state));
}

/** `live` says that the samples changed, and not the address: nothing may move under the reader. */
async function draw({ live = false } = {}) {
  const drawing = ++drawings;
  const [address, { status }] = [here(), state];
  main.setAttribute("aria-busy", !live);
  try {
    const isList = isListOfSamplers(status);
    const view = await (isList ? samplersView : address.has("key") ? keyView : keysView)(address, status, live);
    if (drawing !== drawings) return;
    const focused = document.activeElement;
    update(main, view);
    if (focused.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
    main.querySelector("dialog:not([open])")?.showModal();
    state.drawnVersion = status.version;
    document.title = [...(isList ? ["Samplers"] : [address.get("key"), status.sampler]), "kreservoir"].filter(Boolean).join(" · ");
  } catch (error) {
    if (drawing === drawings) fail(error, live);
  } finally {
    if (drawing === drawings) main.setAttribute("aria-busy", false);
  }
}

function fail(error, live) {
  state.drawnVersion = null;
  if (error instanceof Unreachable) state.reachable = false;
  else if (!(error instanceof Refusal)) throw error;
  else if (error.status === 401) askForToken();
  else if (error.parameter === "sampler") showMissingSampler(error);
  else if (!live) update(main, notice("This view cannot be shown", error.message, " ", h("a", { href: samplerAddress() }, "See all keys")));
  drawStatus();
}

function showMissingSampler(refusal) {
  Object.assign(state, { status: null, reachable: true });
  update(main, notice("This sampler is not here", refusal.message, " ", h("a", { href: "./" }, "See all samplers")));
}

/** Draws the view of a new address. If that names another sampler, nothing of the former one may stay. */
async function navigate() {
  if (sampler() === state.sampler) return state.status && draw();
  drawings++;
  Object.assign(state, { sampler: sampler(), status: null });
  forgetOpenRecord();
  update(main);
  main.setAttribute("aria-busy", false);
  drawStatus();
  await poll();
}

function askForToken() {
  Object.assign(state, { signedIn: false, status: null });
  if (main.querySelector(".login")) return;
  update(main, loginView(poll));
  main.querySelector("input").focus();
}

async function poll() {
  const asked = state.sampler;
  try {
    state.signedIn ||= (await ask("session")).signed_in;
    if (!state.signedIn) return askForToken();
    const status = await ask("status");
    if (asked !== state.sampler) return;
    const isFirst = state.status === null;
    state.status = status;
    state.reachable = true;
    setClock(state.status.now);
    drawStatus();
    const isHeld = state.paused || main.ariaBusy === "true" || !getSelection().isCollapsed;
    if (isFirst || (state.status.version !== state.drawnVersion && !isHeld)) await draw({ live: !isFirst });
  } catch (error) {
    if (asked === state.sampler) fail(error, true);
  }
}

async function follow() {
  const started = performance.now();
  try {
    if (!document.hidden || state.status === null) await poll();
  } finally {
    // A view that is slow to render is refreshed less often.
    setTimeout(follow, Math.max(POLL_MS, Math.min(30_000, 4 * (performance.now() - started))));
  }
}

document.addEventListener("click", async (event) => {
  const link = event.target.closest("a[href^='./']");
  if (!link || event.button || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  history.replaceState({ scrollY }, "");
  const isElsewhere = ["sampler", "key"].some((name) => new URL(link.href).searchParams.get(name) !== here().get(name));
  history.pushState(null, "", link.href);
  await navigate();
  if (isElsewhere) {
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  }
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select") || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  main.querySelector("input")?.focus();
});

addEventListener("addresschange", navigate);
addEventListener("popstate", async ({ state: left }) => {
  main.querySelector(":is(input, select):focus")?.blur(); // A focused box would keep its old text.
  await navigate();
  if (left) scrollTo(0, left.scrollY);
});
setInterval(tickAges, 1000);
follow();
