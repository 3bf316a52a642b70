// One key: its heading, its choice of window, its filters, and the tab that the address names.

import { changed, go, samplerAddress } from "../address.js";
import { ask, tryTo } from "../api.js";
import { h } from "../dom.js";
import { age, complaint, count, keyName, notice, tag, text, windowLabel } from "../format.js";
import { compareView } from "./compare.js";
import { estimateView } from "./estimate.js";
import { fieldsView } from "./fields.js";
import { fact } from "./keys.js";
import { recordsView } from "./records.js";

const TABS = new Map([
  ["records", ["Records", recordsView]],
  ["fields", ["Fields", fieldsView]],
  ["estimate", ["Estimate", estimateView]],
  ["compare", ["Compare", compareView]],
]);

export async function keyView(address, status) {
  const label = address.get("key");
  const { items: windows, next } = await ask("windows", { key: label, exact: true, limit: 1000 });
  if (!windows.length) {
    return notice("This key has no sample", h("code", null, text(label)), status.loading
      ? " has not been read yet. It appears here when it is. "
      : " has sent nothing, or its samples have expired or were erased. ", h("a", { href: samplerAddress() }, "See all keys"));
  }
  const tab = TABS.has(address.get("tab")) ? address.get("tab") : "records";
  const windowed = windows[0].window !== null;
  const start = address.get("window") ?? (windowed ? String(windows[0].window.start) : null);
  const merged = start === "all";
  const chosen = windows.find((each) => String(each.window?.start) === start) ?? (start === null ? windows[0] : null);
  const choice = { key: label, exact: true, ...(merged ? { merge: true } : { window: start }) };
  const where = address.getAll("where");

  const show = (filters) => TABS.get(tab)[1]({ address, label, windows, start, choice, where: filters });
  let content = await tryTo(show(where));
  const { refusal } = content;
  const isBadFilter = refusal?.parameter === "where";
  if (isBadFilter) content = await tryTo(show(where.slice(0, -1)));
  if (content.refusal) content = notice("This cannot be shown", content.refusal.message);

  const overTime = windowed && tab === "estimate";
  return h("section.one-key", { "data-id": label },
    h("div.heading", null,
      h("div", null, h("a.quiet", { href: samplerAddress() }, "← All keys"), h("h1.key", null, keyName(windows[0]))),
      merged && h("dl.facts", null, fact("Windows", count(windows.length) + (next ? "+" : ""))),
      chosen && h("dl.facts", null,
        fact(windowed ? "Seen in window" : "Records seen", count(chosen.seen)),
        fact("Sampled", count(chosen.sampled)),
        fact("Updated", [age(chosen.published_at), chosen.final && tag("final")]))),
    h("div.card", null,
      h("nav.tabs", { "aria-label": "Views of this key" }, [...TABS].map(([name, [words]]) =>
        h("a", { href: changed({ tab: name, record: null, rows: null }), "aria-current": name === tab && "page" },
          windowed && name === "estimate" ? "Over time" : words))),
      filterBox(where, isBadFilter && refusal, windowed && !overTime && windowBox(windows, start)),
      content));
}

const windowOptions = (windows, start) => windows.map(({ window, seen }) =>
  h("option", { value: window.start, selected: String(window.start) === start, "data-id": window.start },
    `${windowLabel(window)} (${count(seen)})`));

function windowBox(windows, start) {
  const onchange = ({ currentTarget }) => go(changed({ window: currentTarget.value, record: null }));
  return h("select", { "aria-label": "Window, in UTC", onchange },
    windowOptions(windows, start),
    h("option", { value: "all", selected: start === "all" }, "All windows, merged"));
}

/** Each accepted filter becomes a chip. A refused one, which is the last, stays in the box to be fixed. */
function filterBox(where, refusal, extra) {
  const accepted = refusal ? where.slice(0, -1) : where;
  function onsubmit(event) {
    event.preventDefault();
    const box = event.currentTarget.elements.where;
    const typed = box.value.trim();
    go(changed({ where: [...new Set([...accepted, typed].filter(Boolean))], record: null }));
    if (typed !== box.defaultValue) box.value = "";
  }
  return h("form.tools", { onsubmit },
    extra,
    h("input.grow.code", {
      name: "where", value: refusal ? where.at(-1) : "", "aria-label": "Filter",
      placeholder: "Filter, such as value:status>=500", spellcheck: "false", autocapitalize: "off", autocomplete: "off",
      "aria-invalid": refusal && "true", "aria-describedby": refusal && "bad-filter",
    }),
    h("button", null, "Filter"),
    complaint(refusal, "bad-filter"),
    accepted.length > 0 && h("ul.chips", null, accepted.map((filter) =>
      h("li", { "data-id": filter }, h("code", null, text(filter)),
        h("a", { href: changed({ where: accepted.filter((each) => each !== filter) }), "aria-label": `Remove the filter ${filter}` }, "×")))));
}
