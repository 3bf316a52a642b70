// The list of all keys, the busiest first.

import { changed, go, keyAddress } from "../address.js";
import { pages, tryTo } from "../api.js";
import { h } from "../dom.js";
import { age, bar, complaint, count, keyName, notice, percent, text } from "../format.js";

const PAGE = 50;
const MOST = 2000;
let order = [];
let typing;

export async function keysView(address, status, live) {
  const search = address.get("search") ?? "";
  const sort = address.get("sort") === "key" ? "key" : "seen";
  const rows = Math.min(MOST, Math.max(1, Math.floor(address.get("rows")) || PAGE));
  const { items = [], next = null, refusal } = await tryTo(pages("keys", { search, sort }, rows));
  const keys = live && isBeingRead() ? inTheOldOrder(items) : items;
  order = keys.map(({ label }) => label);

  return h("section.keys", null,
    h("div.heading", null,
      h("div", null,
        status.lists_samplers && h("a.quiet", { href: "./" }, "← All samplers"),
        h("h1.key", null, status.lists_samplers ? text(status.sampler) : "Keys"), h("p.muted", null, "Each key has its exact count and a fair sample, however quiet it is.")),
      h("dl.facts", null,
        fact("Keys", count(status.keys)),
        fact("Records seen", count(status.seen)),
        fact("Last snapshot", status.published_at ? age(status.published_at) : "none"))),
    h("div.card", null,
      h("form.tools", { role: "search", onsubmit: (event) => event.preventDefault() },
        h("input.grow", { type: "search", value: search, placeholder: "Search keys", "aria-label": "Search keys", spellcheck: "false", oninput }),
        h("nav.segments", { "aria-label": "Order" }, [["seen", "Busiest"], ["key", "By name"]].map(([name, words]) =>
          h("a", { href: changed({ sort: name }), "aria-current": name === sort && "true" }, words))),
        complaint(refusal)),
      keys.length ? table(keys) : !refusal && nothing(search, status),
      next !== null && h("p.more", null, rows < MOST
        ? h("a.button", { href: changed({ rows: 2 * rows }) }, "Show more keys")
        : "Search to find the other keys.")));
}

export const fact = (name, value) => h("div", null, h("dt", null, name), h("dd", null, value));

export function oninput({ currentTarget: box }) {
  clearTimeout(typing);
  const address = changed({ search: box.value || null, rows: null });
  typing = setTimeout(() => box.isConnected && go(address, { replace: true }), 120);
}

const isBeingRead = () => scrollY > 200 || document.querySelector(".keys tbody:is(:hover, :focus-within)");

function inTheOldOrder(keys) {
  const places = new Map(order.map((label, place) => [label, place]));
  return keys.toSorted((a, b) => (places.get(a.label) ?? MOST) - (places.get(b.label) ?? MOST));
}

function table(keys) {
  return h("table.list", null,
    h("thead", null, h("tr", null,
      h("th", null, "Key"), h("th.share", null, "Share"), h("th.number", null, "Seen"), h("th.number.fresh", null, "Updated"))),
    h("tbody", null, keys.map((each) =>
      h("tr", { "data-id": each.label },
        h("td.key", null, h("a.cover", { href: keyAddress(each.label) }, keyName(each))),
        h("td.share", null, h("div", null, bar({ estimate: each.share }), h("span.number.muted", null, percent(each.share)))),
        h("td.number.seen", null, count(each.seen)),
        h("td.number.fresh.muted", null, age(each.published_at))))));
}

function nothing(search, status) {
  if (status.loading && !status.connected) return notice("Nothing could be read yet", "Keys appear here once the problem above is solved.");
  if (status.loading) return notice("Still loading", "Keys appear here as they are read.");
  if (search) return notice("No key holds that text", "Try a shorter part of the key.");
  return notice("No samples yet", "Keys appear here as soon as the sampler publishes. Check that its input has records. ",
    h("code", null, "kreservoir list"), " shows whether it is running, or else why it is paused.");
}
