// The first page of a server that has a deployment or several samplers.

import { samplerAddress } from "../address.js";
import { pages, tryTo } from "../api.js";
import { h } from "../dom.js";
import { age, complaint, count, notice, tag, text } from "../format.js";
import { fact, oninput } from "./keys.js";

const MOST_WITHOUT_FILTER = 10;

export async function samplersView(address, status) {
  const search = address.get("search") ?? "";
  const { items = [], refusal } = await tryTo(pages("samplers", { search }, Infinity));
  const hasFilter = search || status.samplers > MOST_WITHOUT_FILTER;

  return h("section.samplers", null,
    h("div.heading", null,
      h("div", null, h("h1", null, "Samplers"), h("p.muted", null, "Choose a sampler to see its keys.")),
      h("dl.facts", null,
        fact("Samplers", count(status.samplers)),
        status.unreadable > 0 && fact("Cannot be read", count(status.unreadable)),
        fact("Keys", count(status.keys)),
        fact("Last snapshot", status.published_at ? age(status.published_at) : "none"))),
    h("div.card", null,
      hasFilter && h("form.tools", { role: "search", onsubmit: (event) => event.preventDefault() },
        h("input.grow", { type: "search", value: search, placeholder: "Filter by name or output topic", "aria-label": "Filter samplers", spellcheck: "false", oninput }),
        complaint(refusal)),
      items.length ? table(items.toSorted((a, b) => !a.problem - !b.problem)) : !refusal && nothing(search)));
}

function table(samplers) {
  return h("table.list", null,
    h("thead", null, h("tr", null,
      h("th", null, "Sampler"), h("th.topic", null, "Output topic"),
      h("th.number", null, "Keys"), h("th.number", null, "Seen"), h("th.number", null, "Updated"))),
    h("tbody", null, samplers.map((each) =>
      h("tr", { "data-id": each.name },
        h("td.name", null, h("a.cover", { href: samplerAddress(each.name) }, text(each.name)),
          each.problem ? [tag("cannot be read", "warning"), h("p.muted", null, each.problem)] : each.loading && tag("loading")),
        h("td.topic.muted", null, each.output_topic),
        h("td.number.key-count", null, count(each.keys)),
        h("td.number.record-count", null, count(each.seen)),
        h("td.number.fresh.muted", null, each.published_at ? age(each.published_at) : "none yet")))));
}

function nothing(search) {
  if (search) return notice("No sampler matches", "Try a shorter part of its name.");
  return notice("No samplers yet", "A sampler appears here soon after ", h("code", null, "kreservoir run"), " has started it.");
}
