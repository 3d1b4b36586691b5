// Builds elements and updates the page in place. Strings only ever become text, never markup.

const SVG_TAGS = new Set(["svg", "rect", "line", "path"]);
const HANDLERS = ["onclick", "onchange"];

/** An element. Attributes and children that are false, null or undefined are left out. */
export function h(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) element[name] = value;
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter(isPresent));
  return element;
}

const isPresent = (value) => value !== false && value !== null && value !== undefined;

/**
 * Gives `parent` these children, but keeps the elements that it has where it can, so that focus,
 * selection and scrolling survive. An element with `data-key` follows its key, and one with
 * `data-own` is put in once and then left to whoever made it.
 */
export function update(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, h("div", null, children));
  if (focused !== document.activeElement) focused?.focus({ preventScroll: true });
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? node.dataset?.own ?? ""}`;

function patchChildren(parent, model) {
  const unused = Map.groupBy(parent.childNodes, identity);
  const wanted = [...model.childNodes].map((fresh) => {
    const old = unused.get(identity(fresh))?.shift();
    return old ? patch(old, fresh) : fresh;
  });
  for (const node of [...unused.values()].flat()) node.remove();
  wanted.forEach((node, at) => {
    if (parent.childNodes[at] !== node) parent.insertBefore(node, parent.childNodes[at] ?? null);
  });
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  if (old.dataset.own) return old;
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = fresh[name];
  patchChildren(old, fresh);
  return old;
}
