// Draws the study that the page carries.
"use strict";

const study = JSON.parse($("study").textContent);
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8a6fd1", "#8c8c8c", "#a6761d", "#e7298a"];
const colour = (index) => COLOURS[index % COLOURS.length];
const percent = (share) => (share === null ? "-" : `${figure(Math.floor(share * 1000) / 10)}%`);

// Plots

/** @typedef {{title: string, ticks: number[], place: (value: number) => number}} Axis */

/** @type {(title: string, most: number) => Axis} */
function linearAxis(title, most) {
  const power = 10 ** Math.floor(Math.log10((most || 1) / 5));
  const step = power * [1, 2, 5, 10].find((factor) => power * factor * 5 >= (most || 1));
  const count = Math.ceil((most || 1) / step);
  const ticks = Array.from({ length: count + 1 }, (_, index) => index * step);
  return { title, ticks, place: (value) => value / (count * step) };
}

/** Logarithmic above a millisecond, with room for zero. @type {(most: number) => Axis} */
function timeAxis(most) {
  const all = [0, 2, 5, 10, 20, 50, 100, 200, 500, 1e3, 2e3, 1e4, 1e5, 1e6, 1e9];
  const ticks = all.slice(0, Math.max(all.findIndex((tick) => tick >= most), 1) + 1);
  return { title: "recovery time, ms", ticks, place: (ms) => Math.log1p(ms) / Math.log1p(ticks.at(-1)) };
}

/** Draws the axes and returns where a point goes.
 * @type {(svg: Element, x: Axis, y: Axis) => (x: number, y: number) => number[]} */
function frame(svg, x, y) {
  const at = (u, v) => [60 + 470 * x.place(u), 275 - 255 * y.place(v)];
  for (const tick of x.ticks) {
    add(svg, "text", { x: at(tick, 0)[0], y: 292, "text-anchor": "middle" }, figure(tick));
  }
  for (const tick of y.ticks) {
    const height = at(0, tick)[1];
    add(svg, "line", { x1: 60, x2: 530, y1: height, y2: height, "stroke-width": 0.5 });
    add(svg, "text", { x: 52, y: height + 4, "text-anchor": "end" }, figure(tick));
  }
  add(svg, "text", { x: 295, y: 314, "text-anchor": "middle" }, x.title);
  add(svg, "text", { transform: "translate(12 150) rotate(-90)", "text-anchor": "middle" }, y.title);
  return at;
}

function drawPlots() {
  const largest = (value) => Math.max(...study.schemes.map((scheme) => value(scheme) ?? 0));
  const spare = (scheme) => (100 * scheme.spare_capacity) / (scheme.working_capacity || 1);
  const across = linearAxis("spare capacity, % of working", largest(spare));
  const point = frame($("tradeoff"), across, timeAxis(largest((scheme) => scheme.recovery_ms?.p95)));
  const slowest = timeAxis(largest((scheme) => scheme.recovery_ms?.max));
  const curve = frame($("distribution"), slowest, linearAxis("recovered, %", 100));
  // What a label must keep clear of, as left, baseline and width: the dots, and then other labels.
  const taken = study.schemes.map((scheme) => point(spare(scheme), scheme.recovery_ms?.median ?? 0))
    .map(([x, y]) => [x - 5, y + 4, 10]);
  study.schemes.forEach((scheme, index) => {
    if (!scheme.recovery_ms) return;
    const stroke = `stroke: ${colour(index)}; stroke-width: 2`;
    const [x, y] = point(spare(scheme), scheme.recovery_ms.median);
    add($("tradeoff"), "line", { x1: x, x2: x, y1: y, y2: point(0, scheme.recovery_ms.p95)[1], style: stroke });
    add($("tradeoff"), "circle", { cx: x, cy: y, r: 5, fill: colour(index) });
    const width = 7 * scheme.scheme.length;
    const spots = [4, -9, 17, -22, 30, -35, 43].flatMap((down) => [[x + 9, y + down], [x - 9 - width, y + down]]);
    const isFree = ([u, v]) => u > 60 && u + width < 560 && v < 275 &&
      taken.every(([left, line, wide]) => u > left + wide || u + width < left || Math.abs(v - line) > 12);
    const [u, v] = spots.find(isFree) ?? spots[0];
    taken.push([u, v, width]);
    add($("tradeoff"), "text", { x: u, y: v, style: `fill: ${colour(index)}` }, scheme.scheme);

    const times = scheme.failures.flatMap((failure) => failure.lsps.map((lsp) => lsp.recovery_ms));
    const steps = times.filter((ms) => ms !== null).sort((a, b) => a - b)
      .map((ms, done) => curve(ms, (100 * (done + 1)) / scheme.affected)).map(([u, v]) => `H${u}V${v}`);
    add($("distribution"), "path", { d: `M${curve(0, 0)}${steps.join("")}H530`, style: stroke });
  });
}

// The map

/** Where each node is drawn. One without coordinates goes among its neighbours. */
function layOut(ends) {
  const given = study.nodes.map((node) => node.position);
  const known = given.filter(Boolean);
  const raw = known.length * 2 > given.length && new Set(known.map(String)).size > 1 ? given : spread(given.length, ends);
  const range = (axis) => raw.filter(Boolean).map((place) => place[axis]).sort((a, b) => a - b);
  const [xs, ys] = [range(0), range(1)];
  const scale = 520 / (Math.max(xs.at(-1) - xs[0], ys.at(-1) - ys[0]) || 1);
  const places = raw.map((place) => place && [(place[0] - xs[0]) * scale, (ys.at(-1) - place[1]) * scale]);
  $("map").setAttribute("viewBox", `-45 -25 ${(xs.at(-1) - xs[0]) * scale + 90} ${(ys.at(-1) - ys[0]) * scale + 50}`);
  return places.map((place, node) => {
    if (place) return place;
    const near = ends.filter((end) => end.includes(node)).flat().map((other) => places[other]).filter(Boolean);
    const mean = (axis) => near.reduce((sum, other) => sum + other[axis], 0) / (near.length || 1);
    return [mean(0) + 18 * Math.cos(node * 2.4), mean(1) + 18 * Math.sin(node * 2.4)];
  });
}

const indexOf = new Map(study.nodes.map((node, index) => [node.name, index]));
const ends = study.links.map((link) => [indexOf.get(link.a), indexOf.get(link.b)]);
const places = layOut(ends);
const shapes = curves(ends, places);

function drawMap(scheme, failure, lsps) {
  const map = $("map");
  map.replaceChildren();
  const target = (element, name, isIt) => {
    add(element, "title", {}, name);
    const index = scheme.failures.findIndex(isIt);
    if (index < 0) return;
    element.classList.add("target");
    element.onclick = () => (($("failure").value = index), show());
  };
  shapes.forEach((d, index) => {
    add(map, "path", { d, class: "link" });
    const isIt = (other) => other.kind === "link" && other.links[0] === index;
    target(add(map, "path", { d }), `${study.links[index].a} - ${study.links[index].b}`, isIt);
  });
  const line = (route) => (route.length ? `M${route.map((name) => places[indexOf.get(name)]).join("L")}` : "");
  add(map, "path", { class: "before", d: lsps.map((lsp) => line(scheme.lsps[lsp.lsp].route)).join("") });
  add(map, "path", { class: "after", d: lsps.map((lsp) => line(lsp.route)).join("") });
  add(map, "path", { class: "failed", d: failure.links.map((index) => shapes[index]).join("") });
  study.nodes.forEach(({ name }, index) => {
    const [cx, cy] = places[index];
    const style = { class: failure.nodes.includes(name) ? "failed" : "", r: places.length > 100 ? 2.5 : 5 };
    target(add(map, "circle", { cx, cy, ...style }), name, (other) => other.kind === "node" && other.nodes[0] === name);
    if (places.length <= 100) add(map, "text", { x: cx, y: cy - 8, "text-anchor": "middle" }, name);
  });
}

/** Shows the chosen failure under the chosen scheme: all its LSPs, or one. @param {number} [only] */
function show(only) {
  const scheme = study.schemes[$("scheme").value];
  const failure = scheme.failures[$("failure").value] ?? { links: [], nodes: [], lsps: [], messages: 0 };
  schemeRows.forEach((row, index) => row.classList.toggle("chosen", study.schemes[index] === scheme));
  drawMap(scheme, failure, only === undefined ? failure.lsps : [failure.lsps[only]]);
  const recovered = failure.lsps.filter((lsp) => lsp.recovery_ms !== null).length;
  $("outcome").textContent = `${recovered} of ${failure.lsps.length} LSPs recovered, with ${figure(failure.messages)} messages.`;
  const cells = (lsp) => [lsp.name, figure(scheme.lsps[lsp.lsp].bandwidth, 3), figure(lsp.recovery_ms), lsp.reason ?? lsp.route.join(" › ")];
  const rows = fill($("lsps"), ["LSP", "#Mbit/s", "#ms", "route afterwards, or why none"], failure.lsps.map(cells),
    (index) => show(index === only ? undefined : index));
  rows.forEach((row, index) => row.classList.toggle("lost", failure.lsps[index].recovery_ms === null));
  rows[only]?.classList.add("chosen");
  rows[only]?.focus({ preventScroll: true });
  const unplaced = scheme.lsps.filter((lsp) => lsp.route.length === 0);
  $("unplaced").hidden = unplaced.length === 0;
  fill($("unplaced").querySelector("table"), ["LSP", "why"], unplaced.map((lsp) => [lsp.name, lsp.reason]));
}

document.title = $("title").textContent = `Failures of ${study.network}`;
const { failures, lsps } = study.schemes[0];
$("about").textContent = `${study.nodes.length} routers, ${study.links.length} links, ${figure(lsps.length)} LSPs, ` +
  `${failures.length} failures, seed ${study.seed}. Capacities are in Mbit/s, summed over links in each direction.`;
const schemeRows = fill($("schemes"),
  ["scheme", "#LSPs up", "#hit", "#recovered", "#median ms", "#95% ms", "#worst ms", "#working", "#spare", "#held in advance", "#messages a failure"],
  study.schemes.map((s) => [s.scheme, figure(s.established), figure(s.affected), percent(s.recovered_share),
    ...["median", "p95", "max"].map((key) => figure(s.recovery_ms?.[key])),
    ...[s.working_capacity, s.spare_capacity, s.held_capacity, s.messages_per_failure].map((value) => figure(value, 0))]),
  (index) => (($("scheme").value = index), show()));
study.schemes.forEach(({ scheme }, value) => add($("scheme"), "option", { value }, scheme));
failures.forEach(({ name }, value) => add($("failure"), "option", { value }, name));
$("scheme").value = Math.max(0, study.schemes.findIndex(({ scheme }) => scheme === "segment"));
$("failure").value = failures.reduce((worst, { lsps }, i) => (lsps.length > failures[worst].lsps.length ? i : worst), 0);
$("scheme").onchange = $("failure").onchange = () => show();
drawPlots();
show();
