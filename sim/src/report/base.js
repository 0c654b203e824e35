// Elements, tables and maps, for every page. Names only ever become text nodes, never markup.
"use strict";

const $ = (id) => document.getElementById(id);
const figure = (value, digits = 1) => value?.toLocaleString("en", { maximumFractionDigits: digits }) ?? "-";

/** @type {(parent: Element, tag: string, attributes?: object, text?: string) => Element} */
function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.textContent = text;
  return parent.appendChild(element);
}

/** Fills a table and returns its rows. A heading that starts with `#` marks a column of numbers.
 * @type {(table: Element, headings: string[], rows: string[][], choose?: (row: number) => void) => Element[]} */
function fill(table, headings, rows, choose) {
  table.replaceChildren();
  const style = (column) => ({ class: headings[column].startsWith("#") ? "number" : "" });
  const head = add(table, "tr");
  headings.forEach((heading, column) => add(head, "th", style(column), heading.replace("#", "")));
  return rows.map((cells, index) => {
    const row = add(table, "tr", choose ? { tabindex: 0 } : {});
    cells.forEach((cell, column) => add(row, "td", style(column), cell));
    row.onclick = () => choose?.(index);
    row.onkeydown = (event) => event.key === "Enter" && choose?.(index);
    return row;
  });
}

/** Coordinates for a network that has none: each distance is pulled toward the hops between.
 * @type {(count: number, ends: number[][]) => number[][]} */
function spread(count, ends) {
  const neighbours = Array.from({ length: count }, () => []);
  ends.forEach(([a, b]) => (neighbours[a].push(b), neighbours[b].push(a)));
  const hops = neighbours.map((_, from) => {
    const found = new Map([[from, 0]]);
    found.forEach((far, node) => neighbours[node].forEach((next) => found.has(next) || found.set(next, far + 1)));
    return found;
  });
  const places = neighbours.map((_, i) => [Math.cos(i * 2.4), Math.sin(i * 2.4)].map((v) => v * Math.sqrt(i + 1)));
  for (let step = 100; step > 0.05; step *= 0.85) {
    places.forEach((p, i) => places.slice(0, i).forEach((q, j) => {
      const wanted = hops[i].get(j) ?? Math.sqrt(count);
      const apart = Math.hypot(p[0] - q[0], p[1] - q[1]) || 1e-6;
      const pull = (Math.min(1, step / wanted ** 2) * (apart - wanted)) / apart / 2;
      for (const axis of [0, 1]) {
        const shift = (p[axis] - q[axis]) * pull;
        [p[axis], q[axis]] = [p[axis] - shift, q[axis] + shift];
      }
    }));
  }
  return places;
}

/** The path of each link. Parallel links bow out, each further than the last.
 * @type {(ends: number[][], places: number[][]) => string[]} */
function curves(ends, places) {
  const parallels = new Map();
  return ends.map((pair) => {
    const key = String(pair.toSorted());
    const bow = parallels.get(key) ?? 0;
    parallels.set(key, bow + 0.15);
    const [[x1, y1], [x2, y2]] = pair.toSorted().map((node) => places[node]);
    return `M${x1},${y1}Q${(x1 + x2) / 2 + (y2 - y1) * bow},${(y1 + y2) / 2 - (x2 - x1) * bow} ${x2},${y2}`;
  });
}
