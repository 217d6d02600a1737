// Making elements. Their children are nodes or plain text, so a file's or a column's name is never markup.

export const $ = (id) => document.getElementById(id);

export const element = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const shape = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

/** Sets the text only if it differs, so that a screen reader does not say it again. */
export function write(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
