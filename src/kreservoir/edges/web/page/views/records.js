// A key's sampled records, with a column for each field of their values.

import { changed } from "../address.js";
import { ask, url } from "../api.js";
import { h } from "../dom.js";
import { count, counted, notice, tag, text, time } from "../format.js";
import { spell, typeOf } from "../json.js";
import { origin, recordDialog } from "./record.js";

const PAGE = 100;
const MOST_COLUMNS = 40;
const CELL_CHARS = 120;
const DOWNLOADS = [["jsonl", "JSON Lines"], ["csv", "CSV"], ["parquet", "Parquet"]];
let opened = null;

/** Two samplers can hold the same record under different masks, so an open record must not outlast its own. */
export const forgetOpenRecord = () => { opened = null; };

export async function recordsView({ address, start, choice, where }) {
  const { items: [snapshot] } = await ask("snapshots", { ...choice, where, decode: true });
  const records = snapshot?.records ?? [];
  const shown = Math.max(1, Math.floor(address.get("rows")) || PAGE);
  // An open record stays open, even when a newer one takes its place in the sample.
  opened = [...records, opened].find((each) => each && origin(each) === address.get("record")) ?? null;

  return h("div.records", null,
    address.has("record") && recordDialog(opened, address.get("record")),
    !records.length && (where.length
      ? notice("No sampled record matches", "Rare records can miss a sample. ",
        h("a", { href: changed({ tab: "estimate" }) }, "Estimate"), " says how many there could still be.")
      : notice("There is no sample here", "Choose another window.")),
    records.length > 0 && [
      h("div.caption", null,
        h("p.muted", null, where.length
          ? `${counted(records.length, "sampled record")} ${records.length === 1 ? "matches" : "match"}.`
          : records.length < snapshot.seen
            ? `${count(records.length)} of ${counted(snapshot.seen, "record")}, chosen at random.`
            : `The sample holds every record: ${count(records.length)}.`),
        h("nav.segments", { "aria-label": "Download" }, h("span.muted", null, "Download"), DOWNLOADS.map(([format, name]) =>
          h("a", { href: url("download", { ...choice, where, format }), download: true }, name)))),
      table(records, shown, address.get("order"), start),
      records.length > shown && h("p.more", null, h("a.button", { href: changed({ rows: 2 * shown }) }, "Show more records")),
    ]);
}

function table(records, shown, order, start) {
  const rows = records.map((record) => ({ record, cells: new Map(cells(record)) }));
  const names = [...new Set(rows.flatMap((row) => [...row.cells.keys()]))];
  // Kafka Connect's envelope begins with its schema, which would push the data out of view.
  if (names.some((name) => name.startsWith(".payload."))) names.sort((a, b) => a.startsWith(".schema.") - b.startsWith(".schema."));
  const [, descending, by] = /^(-?)(.*)$/s.exec(order ?? "");
  const sortKey = (row) => (by === "@time" ? row.record.timestamp : row.cells.get(by));
  if (by) rows.sort((a, b) => compare(sortKey(a), sortKey(b)) * (descending ? -1 : 1));
  const columns = names.slice(0, MOST_COLUMNS).map((name) =>
    ({ name, isNumeric: rows.every((row) => ["number", "null", "undefined"].includes(typeOf(row.cells.get(name)))) }));

  const heading = (name, words, isNumeric) =>
    h(isNumeric ? "th.number" : "th", { "aria-sort": name === by && (descending ? "descending" : "ascending") },
      h("a", { href: changed({ order: name === by && !descending ? `-${name}` : name }) }, words));

  return [
    h("div.scroll", { tabindex: 0, role: "region", "aria-label": "Sampled records" }, h("table.grid", null,
      h("thead", null, h("tr", null,
        h("th", null, "Record"), heading("@time", "Time (UTC)"),
        columns.map(({ name, isNumeric }) => heading(name, text(name.slice(1) || "value"), isNumeric)))),
      h("tbody", null, rows.slice(0, shown).map(({ record, cells }) =>
        h("tr", { "data-id": origin(record), onclick },
          h("td", null, h("a", { href: changed({ window: start, record: origin(record) }), title: origin(record) }, `${record.partition}@${record.offset}`),
            record.truncated && tag("cut"), record.withheld && tag("withheld"), record.value_encoding === "base64" && tag("base64")),
          h("td.muted", null, record.timestamp < 0 ? "" : time(record.timestamp)),
          columns.map(({ name, isNumeric }) => h(isNumeric ? "td.number" : "td", null, cell(cells.get(name))))))))),
    names.length > MOST_COLUMNS && h("p.more", null, `Open a record for the other ${counted(names.length - MOST_COLUMNS, "field")}.`),
  ];
}

function onclick({ target, currentTarget: row }) {
  if (!target.closest("a") && getSelection().isCollapsed) row.querySelector("a").click();
}

/** Each leaf under its path, which starts with a dot. Any other value is one cell, under the dot alone. */
function* cells({ value }, path = "") {
  if (!(value instanceof Map && value.size)) return yield [path || ".", value];
  for (const [name, member] of value) {
    yield* cells({ value: member }, `${path}.${/^[^."]+$/.test(name) ? name : JSON.stringify(name)}`);
  }
}

function cell(value) {
  if (value === undefined) return null;
  const characters = [...(typeof value === "string" ? value : spell(value)).slice(0, 2 * CELL_CHARS + 2)];
  const words = characters.slice(0, CELL_CHARS).join("") + (characters.length > CELL_CHARS ? "…" : "");
  return h(`span.json-${typeOf(value)}`, null, text(words));
}

function compare(a, b) {
  const [x, y] = [a, b].map((value) => (typeOf(value) === "number" ? 0 : value === undefined ? 2 : 1));
  if (x !== y || x === 2) return x - y;
  return (x === 0 && a - b) || spell(a).localeCompare(spell(b), "en", { numeric: true });
}
