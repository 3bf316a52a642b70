// Any estimate for the key: over time with its band if there are windows, and as a table.

import { changed, submitTo } from "../address.js";
import { pages, tryTo } from "../api.js";
import { h } from "../dom.js";
import { complaint, count, figure, notice, percent, range, tag, text, windowLabel } from "../format.js";
import { chart } from "./chart.js";

const STATS = ["count", "share", "sum", "mean", "p50", "p90", "p95", "p99"];
const MOST_WINDOWS = 300;

export async function estimateView({ address, label, windows, where }) {
  const [stat, source, by] = [address.get("stat") ?? "count", address.get("source"), address.get("by")];
  const oldest = windows.slice(0, MOST_WINDOWS).at(-1).window;
  const since = windows.length > MOST_WINDOWS ? new Date(oldest.start).toISOString() : null;
  const { items, next, refusal } = await tryTo(pages("estimate", { key: label, exact: true, stat, source, by, where, since }, 1000));
  if (refusal?.parameter === "where") throw refusal;

  const spell = stat === "share" ? percent : figure;
  const box = (words, name, value, placeholder) => h("label.grow", null, words, h("input.code", {
    name, value: value ?? "", placeholder, spellcheck: "false", autocapitalize: "off", "aria-invalid": refusal?.parameter === name && "true",
  }));
  const title = [stat, source && ` of ${source}`].filter(Boolean).join("");
  return h("div.estimate", null,
    h("form.tools", { onsubmit: submitTo() },
      h("label", null, "Statistic", h("select", { name: "stat" }, [...new Set([...STATS, stat])].map((name) =>
        h("option", { value: name, selected: name === stat }, name)))),
      box("Of", "source", source, "value:total"),
      box("For each", "by", by, "value:country"),
      h("button", null, "Estimate"),
      complaint(refusal)),
    items && !items.some((line) => line.estimate !== null) &&
      notice("The sample cannot tell", "No sampled record has a number there. ", h("a", { href: changed({ tab: "fields" }) }, "Fields"), " lists what they have."),
    items?.some((line) => line.estimate !== null) && [
      oldest && !by && h("figure", null,
        h("figcaption", null, h("strong", null, text(title)), h("span.muted", null, ` in each window, with its 95% interval${since ? `; the newest ${MOST_WINDOWS}` : ""}`)),
        chart(items, spell, title)),
      [...new Set(items.flatMap((line) => line.advice ?? []))].map((advice) =>
        h("p.advice.muted", null, tag("unreliable", "warning"), text(advice))),
      table(oldest ? items.toSorted((a, b) => b.window.start - a.window.start) : items, title, by, spell),
      next !== null && h("p.more", null, "There are more lines than fit here. Add a filter, or use the API."),
    ]);
}

function table(lines, title, by, spell) {
  const windowed = lines[0].window !== null;
  return h("div.scroll", { tabindex: 0, role: "region", "aria-label": "Estimates" }, h("table.grid.figures", null,
    h("thead", null, h("tr", null, windowed && h("th", null, "Window (UTC)"), by && h("th", null, text(by)),
      [text(title), "95% interval", "Sampled matches", "Seen"].map((words) => h("th.number", null, words)))),
    h("tbody", null, lines.map((line) => h("tr", { "data-id": `${line.window?.start} ${line.group}` },
      windowed && h("td", null, h("a", { href: changed({ tab: "records", window: line.window.start }) }, windowLabel(line.window)),
        !line.final && [" ", tag("not final")]),
      by && h("td", null, line.group === null ? h("em", null, "null") : text(line.group), line.group_encoding && tag(line.group_encoding)),
      h("td.number", null, h("strong", null, spell(line.estimate))),
      h("td.number.muted", { title: line.advice }, line.reliable === false && tag("unreliable", "warning"), " ", range(line, spell)),
      h("td.number.muted", null, count(line.matches)),
      h("td.number.muted", null, count(line.seen)))))));
}
