// Calls the server's API. Paths are relative, so that a proxy can put the page under a prefix.

import { query, sampler } from "./address.js";
import { parse } from "./json.js";

/** The server refused the request. `parameter` names the box at fault, if any. */
export class Refusal extends Error {
  constructor(status, { error, parameter }) {
    super(error);
    this.status = status;
    this.parameter = parameter;
  }
}

export class Unreachable extends Error {}

/** Every request is about the sampler that the address names. */
export const url = (route, values = {}) => `api/${route}?${query({ sampler: sampler(), ...values })}`;

export async function ask(route, values, options) {
  let response, text;
  try {
    response = await fetch(url(route, values), { signal: AbortSignal.timeout(60_000), ...options });
    text = await response.text();
  } catch {
    throw new Unreachable();
  }
  // Anything else comes from a proxy that has lost the server, or that wants a new login.
  if (!response.headers.get("content-type")?.startsWith("application/json")) throw new Unreachable();
  if (!response.ok) throw new Refusal(response.status, parse(text));
  return parse(text);
}

/** Resolves to `{ refusal }` if the question was at fault, for a view to show beside its box. */
export async function tryTo(asking) {
  try {
    return await asking;
  } catch (error) {
    if (error instanceof Refusal && [400, 404, 422].includes(error.status)) return { refusal: error };
    throw error;
  }
}

/** Up to `most` items, over as many pages as that takes. */
export async function pages(route, values, most) {
  const items = [];
  let next = null;
  do {
    const page = await ask(route, { ...values, limit: Math.min(1000, most - items.length), cursor: next });
    items.push(...page.items);
    next = page.next;
  } while (next !== null && items.length < most);
  return { items, next };
}
