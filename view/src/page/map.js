// The lab's nodes and links, with one tunnel's paths over them.
"use strict";

/** @typedef {{name: string, kind: "router" | "mute" | "host" | "other", addresses: string[]}} LabNode */
/** @typedef {{node: string, interface: string, bfd: ?string, reserved: ?number, shared: ?number}} LinkEnd */
/** @typedef {{ends: LinkEnd[], cut: ?string}} LabLink */
/** @typedef {{places: number[][], labels: number[][], shapes: string[], box: string}} Layout */

const ROUTER_GLYPH = "M-6,-3H6l-3,-3M6,3H-6l3,3";
const NODE_KINDS = { router: "Switchback", mute: "Switchback, not answering", host: "host", other: "not Switchback" };

/** Turns a drawing so that it is at its widest, with the first node to the left and the second above the middle.
 * @type {(places: number[][]) => number[][]} */
function level(places) {
  const mean = (value) => places.reduce((sum, place) => sum + value(place), 0) / places.length;
  const [cx, cy] = [mean(([x]) => x), mean(([, y]) => y)];
  const angle = Math.atan2(2 * mean(([x, y]) => (x - cx) * (y - cy)), mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = places.map(([x, y]) => [(x - cx) * cos + (y - cy) * sin, (y - cy) * cos - (x - cx) * sin]);
  const [right, down] = [turned[0][0] > 0 ? -1 : 1, turned[1]?.[1] > 0 ? -1 : 1];
  return turned.map(([x, y]) => [x * right, y * down]);
}

/** @type {(names: string[], pairs: string[][]) => Layout} */
function layOut(names, pairs) {
  const ends = pairs.map((pair) => pair.map((name) => names.indexOf(name)));
  const levelled = level(spread(names.length, ends));
  const [[left, wide], [top, high]] = [0, 1].map((axis) => {
    const all = levelled.map((place) => place[axis]);
    return [Math.min(...all), Math.max(...all) - Math.min(...all)];
  });
  // A link is about 1 long. A small lab is stretched to fill the panel, and a large one drawn smaller.
  const [across, down] = [Math.max(85, Math.min(190, 640 / wide)), Math.max(70, Math.min(150, 240 / high))];
  const places = levelled.map(([x, y]) => [(x - left) * across, (y - top) * down]);
  // Each name goes where its node's links leave the most room.
  const labels = places.map(([x, y], node) => {
    const others = ends.filter((pair) => pair.includes(node)).map(([a, b]) => places[a + b - node]);
    const room = (angle) => Math.min(0.7, ...others.map(([u, v]) => 1 - Math.cos(Math.atan2(v - y, u - x) - angle)));
    const angle = [2, -2, 1, 3, -1, -3, 0, 4].map((eighths) => (eighths * Math.PI) / 4)
      .reduce((best, next) => (room(next) > room(best) + 0.05 ? next : best));
    return [Math.cos(angle) * (24 + 4 * names[node].length), Math.sin(angle) * 28];
  });
  const [width, height] = [Math.max(wide * across + 120, 760), high * down + 90];
  return { places, labels, shapes: curves(ends, places), box: `${(wide * across - width) / 2} -45 ${width} ${height}` };
}

/** A route as a path from its first router to its last. Between parallel links it takes one that is whole.
 * @type {(lab: {nodes: LabNode[], links: LabLink[]}, layout: Layout, route: string[]) => string} */
function trace({ nodes, links }, { places, shapes }, route) {
  const placeOf = (name) => places[nodes.findIndex((node) => node.name === name)];
  return route.slice(1).map((to, hop) => {
    const joins = (link) => [route[hop], to].every((name) => link.ends.some((end) => end.node === name));
    const link = links.find((link) => joins(link) && !link.cut) ?? links.find(joins);
    const bend = link && shapes[links.indexOf(link)].match(/Q\S+/);
    return link ? `M${placeOf(route[hop])}${bend} ${placeOf(to)}` : "";
  }).join("");
}

let laidOut = { key: "", layout: null };

/** @type {(lab: {nodes: LabNode[], links: LabLink[]}, tunnel: ?Tunnel, chosenLink: ?number, choose: (link: number) => void) => void} */
function drawMap(lab, tunnel, chosenLink, choose) {
  const graph = [lab.nodes.map((node) => node.name), lab.links.map((link) => link.ends.map((end) => end.node))];
  if (laidOut.key !== String(graph)) laidOut = { key: String(graph), layout: layOut(...graph) };
  const [map, { layout }] = [$("map"), laidOut];
  map.replaceChildren();
  map.setAttribute("viewBox", layout.box);

  lab.links.forEach((link, index) => {
    const name = link.ends.map((end) => `${end.node}:${end.interface}`).join(" – ");
    const target = add(map, "path", { id: `link-${index}`, d: layout.shapes[index], tabindex: 0, role: "button",
      class: index === chosenLink ? "target chosen" : "target" });
    add(target, "title", {}, name);
    target.onclick = () => choose(index);
    target.onkeydown = (event) => event.key === "Enter" && choose(index);
  });
  const over = (style, routes) => add(map, "path", { class: style, d: routes.map((route) => trace(lab, layout, route)).join("") });
  if (tunnel) over("working", [tunnel.working]), over("backup", tunnel.backups);
  const lines = lab.links.map((link, index) => {
    const isDoubted = link.ends.some((end) => end.bfd && end.bfd !== "up");
    return add(map, "path", { d: layout.shapes[index], class: link.cut ? "cut" : isDoubted ? "link doubted" : "link" });
  });
  if (tunnel) over("carrying", [tunnel.carrying]), over("flow", [tunnel.carrying]);

  lab.links.forEach(({ cut }, index) => {
    if (!cut) return;
    const { x, y } = lines[index].getPointAtLength(lines[index].getTotalLength() / 2);
    const cross = add(map, "g", { class: "cross", transform: `translate(${x} ${y})` });
    add(cross, "circle", { r: 10 });
    add(cross, "path", { d: "M-3.5,-3.5l7,7m0,-7l-7,7" });
    add(cross, "text", { y: -20 }, cut);
  });
  lab.nodes.forEach(({ name, kind, addresses }, index) => {
    const isEnd = name === tunnel?.head || name === (tunnel?.working.at(-1) ?? tunnel?.carrying.at(-1));
    const node = add(map, "g", { class: `node ${kind}${isEnd ? " end" : ""}`, transform: `translate(${layout.places[index]})` });
    add(node, "title", {}, [`${name}: ${NODE_KINDS[kind]}`, ...addresses].join("\n"));
    const half = kind === "host" ? 9 : 15;
    add(node, "rect", { x: -half, y: -half, width: 2 * half, height: 2 * half, rx: kind === "host" ? 3 : half });
    if (kind !== "host") add(node, "path", { d: ROUTER_GLYPH });
    add(node, "text", { x: layout.labels[index][0], y: layout.labels[index][1] }, name);
  });
}
