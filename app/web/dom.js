// Everything that a user or the server wrote reaches the page through here, as text.

export const $ = (id) => document.getElementById(id);

export function element(name, properties, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children);
  return node;
}

// The service's messages put the names of fields between backticks.
export const prose = (text) => text.split("`").map((part, k) => (k % 2 ? element("code", {}, part) : part));

export function fillTable(table, names, rows) {
  const line = (cell, values) => element("tr", {}, ...values.map((value) => element(cell, {}, value)));
  table.replaceChildren(line("th", names), ...rows.map((row) => line("td", row)));
}
