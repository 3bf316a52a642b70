// Builds elements, and updates the page to match them. Text is never parsed as HTML.

const SVG = new Set(["svg", "g", "path", "line", "circle", "rect", "text", "title"]);
const HANDLERS = ["onclick", "onsubmit", "onchange", "oninput", "onclose"];

/** h("a.big", { href }, "text"). The attribute `data-id` lets `update` follow an element that moves. */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (value === null || value === undefined || value === false) continue;
    if (HANDLERS.includes(name)) element[name] = value;
    else set(element, name, value === true ? "" : value);
  }
  for (const child of nodes(children)) element.append(child);
  return element;
}

/** Change only what differs, so that focus, selection, scrolling and half-typed text all stay. */
export function update(parent, ...children) {
  const wanted = nodes(children);
  const spare = Map.groupBy(parent.childNodes, identity);
  const kept = wanted.map((node) => spare.get(identity(node))?.shift());
  for (const unused of [...spare.values()].flat()) unused.remove();
  let next = parent.firstChild;
  wanted.forEach((node, i) => {
    const placed = kept[i] ?? node;
    if (kept[i]) copy(node, placed);
    if (placed === next) next = next.nextSibling;
    else parent.insertBefore(placed, next);
  });
}

function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => child !== null && child !== undefined && child !== false && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(String(child))));
}

function identity(node) {
  return `${node.nodeName} ${node.classList?.[0]} ${node.dataset?.id}`;
}

function set(element, name, value) {
  // The security policy forbids the attribute `style`, but not the same through the object model.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

function copy(from, to) {
  if (from.nodeType === Node.TEXT_NODE) {
    if (to.data !== from.data) to.data = from.data;
    return;
  }
  const isNewValue = from.getAttribute("value") !== to.getAttribute("value");
  const chosen = from.nodeName === "SELECT" ? from.value : null;
  for (const name of to.getAttributeNames()) {
    if (!from.hasAttribute(name) && name !== "open") to.removeAttribute(name);
  }
  for (const { name, value } of from.attributes) if (to.getAttribute(name) !== value) set(to, name, value);
  for (const name of HANDLERS) to[name] = from[name];
  update(to, [...from.childNodes]);
  const isInUse = to === document.activeElement && to.value !== "";
  if (to.nodeName === "INPUT" && isNewValue && !isInUse) to.value = to.defaultValue;
  if (chosen !== null && !isInUse) to.value = chosen;
}
