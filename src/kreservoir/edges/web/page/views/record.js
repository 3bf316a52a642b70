// The view of one record, with all its fields.

import { changed, go } from "../address.js";
import { h } from "../dom.js";
import { copyButton, count, figure, keyName, notice, tag, text, time } from "../format.js";
import { spell } from "../json.js";

const COLOURED_CHARS = 50_000;
const TOKENS = /("(?:[^"\\]|\\.)*":?|[-\d][-+.\deE]*|true|false|null)/;

export const origin = ({ topic, partition, offset }) => `${topic}[${partition}]@${offset}`;

export function recordDialog(record, name) {
  const onclose = ({ currentTarget }) => currentTarget.isConnected && go(changed({ record: null }), { replace: true });
  const onclick = ({ target, currentTarget }) => target === currentTarget && currentTarget.close();
  return h("dialog", { "aria-label": "Record", onclose, onclick }, h("div.drawer", null,
    h("header", null, h("h2", null, "Record"), h("form", { method: "dialog" }, h("button.small", null, "Close"))),
    record ? details(record) : notice("It is not in this sample", text(name),
      " has given its place to another record. It is still in its topic, until retention removes it.")));
}

function details(record) {
  const row = (name, value, copied) =>
    h("div", null, h("dt", null, name), h("dd", null, h("span.code", null, value), copied !== undefined && copyButton("Copy", String(copied))));
  const whole = record.value_encoding === "json" ? spell(record.value, "  ") : record.value;
  const kcat = `kcat -C -b BROKERS -t ${record.topic} -p ${record.partition} -o ${record.offset} -c 1`;
  return [
    h("dl.details", null,
      row("Topic", text(record.topic), record.topic),
      row("Partition", String(record.partition), record.partition),
      row("Offset", String(record.offset), record.offset),
      row("Time (UTC)", record.timestamp < 0 ? "none" : time(record.timestamp)),
      row("Kafka key", keyName(record)),
      row("Stands for", `${figure(1 / record.probability)} of the key's records`)),
    record.headers.length > 0 && [
      h("h3", null, "Headers"),
      h("dl.details", null, record.headers.map(([name, value, encoding]) =>
        row(text(name ?? ""), value === null ? h("em", null, "null") : [text(value), encoding && tag(encoding)]))),
    ],
    h("h3", null,
      h("span", null, "Value", record.value_encoding && tag(record.value_encoding),
        record.truncated && tag(`cut from ${count(record.value_bytes)} bytes`)),
      whole !== null && copyButton("Copy value", whole)),
    whole === null
      ? h("p.muted", null, record.withheld ? "It was withheld: an order to forget covers it, or it could not be masked." : "A tombstone: it has no value.")
      : h("pre", { tabindex: 0 }, record.value_encoding === "json" ? coloured(whole) : text(whole)),
    // Only a name that Kafka allows is safe to paste into a shell.
    /^[\w.-]+$/.test(record.topic) && [h("h3", null, "Read the original", copyButton("Copy command", kcat)), h("pre", null, kcat)],
  ];
}

function coloured(json) {
  if (json.length > COLOURED_CHARS) return text(json);
  const kind = (token) =>
    token.endsWith(":") ? "name" : { '"': "string", t: "boolean", f: "boolean", n: "null" }[token[0]] ?? "number";
  return json.split(TOKENS).map((part, i) => (i % 2 ? h(`span.json-${kind(part)}`, null, text(part)) : part));
}
