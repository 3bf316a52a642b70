// Formats numbers, times and keys, and builds the small elements that several views share.

import { h } from "./dom.js";

const format = (options) => new Intl.NumberFormat("en", options).format;
const [grouped, precise, compact] = [
  format({ maximumFractionDigits: 0 }),
  format({ maximumSignificantDigits: 4 }),
  format({ notation: "compact", maximumSignificantDigits: 3 }),
];

export const count = (n) => grouped(String(n));
export const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
export const brief = (x) => (Math.abs(x) >= 1e15 ? Number(x).toExponential(1) : compact(x));

export function figure(x) {
  if (x === null) return "?";
  if (Math.abs(x) >= 1e15) return Number(x).toExponential(3);
  return Math.abs(x) >= 1000 ? grouped(x) : precise(x);
}

export function percent(share) {
  if (share === null) return "?";
  const x = share * 100;
  if (x > 0 && x < 0.1) return "<0.1%";
  if (x > 99.9 && x < 100) return ">99.9%";
  return `${Number(x.toFixed(x < 10 || x > 99 ? 1 : 0))}%`;
}

export const range = ({ low, high }, spell) =>
  low !== null && Number(low) === Number(high) ? "exact" : `${spell(low)} – ${spell(high)}`;

/** Formats a time in UTC, as the commands do, so that a pasted link reads the same everywhere. */
export function time(ms) {
  const date = new Date(Number(ms));
  return Number.isNaN(date.getTime()) ? String(ms) : date.toISOString().replace("T", " ").slice(0, -5);
}

export function windowLabel({ start, end }) {
  const [from, to] = [start, end].map((ms) => time(ms).replace(start % 60_000 || end % 60_000 ? "" : /:00$/, ""));
  return `${from} – ${from.slice(0, 10) === to.slice(0, 10) ? to.slice(11) : to}`;
}

let serverAheadMs = 0;
export const setClock = (now) => { serverAheadMs = now - Date.now(); };

function since(ms) {
  const seconds = Math.max(0, (Date.now() + serverAheadMs - ms) / 1000);
  const [size, unit] = [[86_400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= s) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

export const age = (ms) => h("time", { "data-ms": ms, title: `${time(ms)} UTC` }, since(ms));

export function tickAges() {
  for (const each of document.querySelectorAll("time[data-ms]")) {
    each.firstChild.data = since(Number(each.dataset.ms));
  }
}

/** Shows untrusted text. Invisible characters and direction overrides are drawn as their codes. */
export const text = (string) =>
  h("bdi", null, string.split(/([\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069])/).map((part, i) =>
    i % 2 ? h("span.mark", null, `\\u${part.charCodeAt(0).toString(16).padStart(4, "0")}`) : part));

export const tag = (words, kind = "plain") => h(`span.tag.${kind}`, null, words);

/** The null key, the empty one and a binary one must not pass for any text. */
export function keyName({ key, key_encoding: encoding }) {
  if (key === null) return [h("em", null, "null"), tag("no key")];
  if (key === "") return [h("em", null, '""'), tag("empty")];
  return [text(key), encoding && tag(encoding)];
}

/** A share as a bar, with its interval drawn over it. `full` is the share that fills the track. */
export function bar({ estimate, low = null, high = null }, full = 1, kind = "first") {
  const at = (x) => `${(Math.min(1, x / full) * 100).toFixed(2)}%`;
  return h(`span.bar.${kind}`, { "aria-hidden": "true" },
    estimate > 0 && h("span.fill", { style: `width: ${at(estimate)}` }),
    low !== null && high > low && h("span.whisker", { style: `left: ${at(low)}; width: ${at(high - low)}` }));
}

export const notice = (title, ...advice) => h("div.notice", null, h("h2", null, title), h("p", null, advice));

/** The server's reason, beside the box that it is about. */
export const complaint = (refusal, id) => refusal && h("p.complaint", { role: "alert", id }, refusal.message);

export function copyButton(label, words) {
  async function onclick({ currentTarget: button }) {
    if (navigator.clipboard) await navigator.clipboard.writeText(words);
    else {
      // The clipboard's own interface is missing on plain HTTP.
      const box = button.parentNode.appendChild(h("textarea.hidden", null, words));
      box.select();
      document.execCommand("copy");
      box.remove();
      button.focus();
    }
    button.firstChild.data = "Copied";
    setTimeout(() => { button.firstChild.data = label; }, 1200);
  }
  return h("button.small", { type: "button", onclick }, label);
}
