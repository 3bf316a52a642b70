// The address holds the whole view, so any view can be pasted into a ticket.

export const here = () => new URLSearchParams(location.search);

/** Builds a query string. A list repeats its parameter, and a null leaves it out. */
export function query(values, base = "") {
  const result = new URLSearchParams(base);
  for (const [name, value] of Object.entries(values)) {
    result.delete(name);
    for (const each of [value ?? []].flat()) result.append(name, each);
  }
  return result;
}

/** The present address with some changes. */
export const changed = (values) => `./?${query(values, location.search)}`;

/** The sampler that the address names, or null. */
export const sampler = () => here().get("sampler") || null;

export const samplerAddress = (name = sampler()) => (name === null ? "./" : `./?${query({ sampler: name })}`);

export const keyAddress = (label) => `./?${query({ sampler: sampler(), key: label })}`;

export function go(address, { replace = false } = {}) {
  history[replace ? "replaceState" : "pushState"](history.state, "", address);
  dispatchEvent(new Event("addresschange"));
}

/** A handler that moves a form's boxes into the address. */
export const submitTo = (fixed = {}) => (event) => {
  event.preventDefault();
  const typed = [...new FormData(event.currentTarget)].map(([name, text]) => [name, text || null]);
  go(changed({ ...Object.fromEntries(typed), ...fixed }));
};
