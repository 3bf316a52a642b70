// Two keys, or two windows of one, with the fields ranked by how surely they differ.

import { changed, go, submitTo } from "../address.js";
import { ask, tryTo } from "../api.js";
import { h } from "../dom.js";
import { complaint, counted, notice, percent, tag, text, windowLabel } from "../format.js";
import { partLink, shareCells } from "./fields.js";

const EXPECTED = { key: "this is the key", time: "runs with time" };

export async function compareView({ address, label, windows, start, choice, where }) {
  const earlier = windows.find(({ window }) => window && window.end <= Number(start));
  const otherKey = address.get("with");
  const otherStart = otherKey === null ? address.get("with_window") ?? earlier?.window.start.toString() ?? null : null;
  const { items: busiest } = await ask("keys", { limit: 50 });
  const others = busiest.filter((each) => each.label !== label);
  const isChosen = otherKey !== null || otherStart !== null;
  const answer = isChosen && await tryTo(ask("compare", { ...choice, where, with: otherKey, with_window: otherStart }));
  if (answer.refusal?.parameter === "where") throw answer.refusal;

  const nameOf = (at) => {
    const found = windows.find(({ window }) => String(window?.start) === at);
    return found ? windowLabel(found.window) : "all windows";
  };
  const names = otherKey === null ? [nameOf(start), nameOf(otherStart)] : [label, otherKey];
  const onchange = ({ currentTarget }) => go(changed({ window: start, with: null, with_window: currentTarget.value || null }));

  return h("div.compare", null,
    h("form.tools", { onsubmit: submitTo({ window: start, with_window: null }) },
      windows.length > 1 && h("label", null, "With another window",
        h("select", { onchange }, h("option", { value: "" }, "Choose a window"),
          windows.filter(({ window }) => String(window.start) !== start).map(({ window }) =>
            h("option", { value: window.start, selected: String(window.start) === otherStart }, windowLabel(window))))),
      h("label.grow", null, "With another key",
        h("input.code", { name: "with", value: otherKey ?? "", list: "others", autocomplete: "off", spellcheck: "false" })),
      h("datalist", { id: "others" }, others.map((each) => h("option", { value: each.label }))),
      h("button", null, "Compare"),
      complaint(answer.refusal)),
    !isChosen && notice("What is different about this key?", others.length
      ? ["Name another key above, or try ", h("a", { href: changed({ window: start, with: others[0].label }) }, text(others[0].label)), "."]
      : "There is no other key to compare it with yet."),
    answer.fields && findings(answer, names));
}

function findings({ fields, sampled, fields_left_out: leftOut }, names) {
  const [differing, alike] = [true, false].map((differs) => fields.filter((field) => field.differs === differs));
  return [
    h("div.caption", null,
      h("p", null, h("strong", null, `${differing.length} of ${counted(fields.length, "field")}`),
        ` ${differing.length === 1 ? "differs" : "differ"} by more than chance.`,
        leftOut > 0 && ` Not compared: ${counted(leftOut, "rarer field")}.`),
      h("p.legend", null, ["first", "second"].map((kind, i) =>
        h(`span.swatch.${kind}`, null, text(names[i]), h("span.muted", null, ` ${counted(sampled[i], "record")}`))))),
    !differing.length && notice("No difference shows", Math.min(...sampled) < 30
      ? "A sample this small shows only gross differences. Try a busier key or window, or a larger --size."
      : "Any difference is too small for these samples to show. A larger --size shows smaller ones."),
    differing.length > 0 && h("div.tiles", null, differing.map(tile)),
    alike.length > 0 && h("p.alike.muted", null, "Within chance: ", alike.map(({ source }) => h("code", null, text(source)))),
  ];
}

function tile({ source, p_value: p, expected, largest, contrasts }, place) {
  const rows = contrasts.filter(({ first, second }) => first.matches + second.matches > 0);
  const full = Math.max(...rows.flatMap(({ first, second }) => [first, second].map((each) => each.high ?? each.estimate)));
  return h("article.tile", { "data-id": source },
    h("h2", null, h("code", null, h("span.muted", null, `${place + 1}. `), text(source)),
      h("span", null, expected && tag(EXPECTED[expected]), tag(p < 0.001 ? "p < 0.001" : `p = ${p.toFixed(3)}`, expected ? "plain" : "strong"))),
    h("p.finding", null, h("code", null, text(largest.label)), ": ",
      h("strong.first", null, percent(largest.first.estimate)), " against ", h("strong.second", null, percent(largest.second.estimate))),
    !expected && h("div.parts.paired", null, rows.map((row) =>
      [partLink(row), shareCells(row.first, full, "first"), shareCells(row.second, full, "second")])));
}
