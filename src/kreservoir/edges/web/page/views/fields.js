// A profile of each field: how often it is present, its types, and its commonest values or a histogram.

import { changed, here } from "../address.js";
import { ask } from "../api.js";
import { h } from "../dom.js";
import { bar, counted, figure, notice, percent, range, tag, text } from "../format.js";

export async function fieldsView({ choice, where }) {
  const { fields, sampled, unreadable, fields_left_out: leftOut } = await ask("profile", { ...choice, where });
  if (!fields.length) {
    return sampled || unreadable
      ? notice("These records have no fields", "Fields come from headers, and from values that are JSON objects. For Avro or Protobuf, run the sampler with --schema-registry.")
      : notice("No sampled record matches", "Remove a filter, or choose another window.");
  }
  return h("div.fields", null,
    h("div.caption", null, h("p.muted", null,
      `Shares of ${where.length ? "the matching" : "all the key's"} records, estimated from ${counted(sampled, "sampled record")}, with 95% intervals.`,
      unreadable > 0 && ` Left out as cut or withheld: ${unreadable}.`,
      leftOut > 0 && ` Not shown: ${counted(leftOut, "rarer field")}.`)),
    h("div.tiles", null, fields.map(tile)));
}

/** A part's label, as a link to its records if a filter can choose them. */
export function partLink({ label, where }) {
  const words = label === "" ? h("em", null, '""') : text(label);
  if (!where.length) return h("span.label.code", { title: label }, words);
  const filters = [...new Set([...here().getAll("where"), ...where])];
  return h("a.label.code", { href: changed({ tab: "records", where: filters }), title: label }, words);
}

export const shareCells = (share, full, kind) => [
  bar(share, full, kind),
  h("span.number", null, percent(share.estimate)),
  h("span.number.muted.interval", null, range(share, percent)),
];

function tile({ source, present, types, distinct, commonest, histogram, median, not_numbers: notNumbers }) {
  const parts = histogram.length ? histogram : commonest;
  const full = Math.max(...parts.map(({ share }) => share.high ?? share.estimate));
  const isUnique = !histogram.length && distinct > parts.length && parts.every(({ share }) => share.matches === 1);
  return h("article.tile", { "data-id": source },
    h("h2", null, h("code", null, text(source)), h("span", null, types.map(({ label, share }) =>
      tag(types.length > 1 ? `${label} ${percent(share.estimate)}` : label)))),
    h("p.muted", null,
      `Present in ${percent(present.estimate)}`, present.low < present.high && ` (${range(present, percent)})`,
      ` · ${counted(distinct, "value")} sampled`, median !== null && ` · median ${figure(median)}`,
      notNumbers > 0 && ` · left out as not numbers: ${notNumbers}`),
    isUnique
      ? h("div.examples", null, h("span.muted", null, "No value repeats. Some of them:"), parts.slice(0, 5).map((part) => partLink(part)))
      : h("div.parts", null, parts.map((part) => [partLink(part), shareCells(part.share, full)])));
}
