// JSON, read without loss. JSON.parse rounds 64-bit integers, and reorders names that look like numbers.

/** A number that a double would not print as it was written. */
export class Digits {
  constructor(text) { this.text = text; }
  toString() { return this.text; }
  valueOf() { return Number(this.text); }
}

const SCALAR = /\s*(?:([-\d][-+.\deE]*)|(true|false|null)|(["[\]{},:]))/y;

/** Objects inside a record's `value` are Maps, so any name is safe and keeps its place. */
export function parse(text) {
  let at = 0;

  function token() {
    SCALAR.lastIndex = at;
    const found = SCALAR.exec(text);
    if (!found) throw new SyntaxError(`the answer is not JSON at character ${at}`);
    at = SCALAR.lastIndex;
    return found;
  }

  function string() {
    const start = at - 1;
    while (at < text.length && text[at] !== '"') at += text[at] === "\\" ? 2 : 1;
    return JSON.parse(text.slice(start, ++at));
  }

  function* items(end) {
    for (let next = token(); next[3] !== end; next = token()) yield next[3] === "," ? token() : next;
  }

  function value([, digits, word, mark], inPayload) {
    if (digits) return String(Number(digits)) === digits ? Number(digits) : new Digits(digits);
    if (word) return JSON.parse(word);
    if (mark === '"') return string();
    if (mark === "[") return Array.from(items("]"), (first) => value(first, inPayload));
    const members = Array.from(items("}"), () => {
      const name = string();
      token();
      return [name, value(token(), inPayload || name === "value")];
    });
    return inPayload ? new Map(members) : Object.fromEntries(members);
  }

  return value(token(), false);
}

/** A payload as JSON text: compact, or over several lines if `indent` is given. */
export function spell(value, indent = "", depth = 0) {
  const isMap = value instanceof Map;
  if (!isMap && !Array.isArray(value)) return value instanceof Digits ? value.text : JSON.stringify(value);
  const line = (level) => (indent ? `\n${indent.repeat(level)}` : "");
  const parts = [...value.entries()].map(([name, member]) =>
    line(depth + 1) + (isMap ? `${JSON.stringify(name)}:${indent && " "}` : "") + spell(member, indent, depth + 1));
  const inside = parts.length ? parts.join(",") + line(depth) : "";
  return isMap ? `{${inside}}` : `[${inside}]`;
}

export function typeOf(value) {
  if (value === null) return "null";
  return value instanceof Digits ? "number" : typeof value;
}
