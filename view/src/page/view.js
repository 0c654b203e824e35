// Asks for the lab's state, keeps what the reader has chosen, and draws again whatever has changed.
"use strict";

/** @typedef {{name: string, head: string, state: string, active: string, protection: string, protected: boolean,
 *   bandwidth: number, reason: ?string, working: string[], backups: string[][], carrying: string[]}} Tunnel */

const BETWEEN_LOOKS_MS = 400;
/** Until the reader chooses, the page follows the tunnel in the most trouble and the latest episode. */
const chosen = { tunnel: null, link: null, episode: null };
let lab = null;

/** @type {(bits: number) => string} */
function bandwidth(bits) {
  const thousands = Math.min(4, Math.floor(Math.log10(bits || 1) / 3));
  return `${figure(bits / 1000 ** thousands, 2)} ${["", "k", "M", "G", "T"][thousands]}bit/s`;
}

/** In order of trouble. */
const CONDITIONS = [["down", "bad"], ["on backup", "action"], ["unprotected", "warning"], ["protected", "good"], ["up", "plain"]];

/** An index of `CONDITIONS`. @type {(tunnel: Tunnel) => number} */
function condition(tunnel) {
  const wantsBackups = !["none", "reroute"].includes(tunnel.protection);
  return [tunnel.state !== "up", tunnel.active === "backup", wantsBackups && !tunnel.protected, tunnel.protected, true].indexOf(true);
}

/** @type {(tunnel: Tunnel) => string} */
const keyOf = (tunnel) => `tunnel-${tunnel.head}:${tunnel.name}`;

/** Chooses something, or lets go of it if it was chosen. @type {(what: string, value: string | number) => void} */
function toggle(what, value) {
  chosen[what] = chosen[what] === value ? null : value;
  draw();
}

function drawTotals() {
  $("totals").replaceChildren();
  const badge = (count, tone, text) => count && add($("totals"), "span", { class: `badge ${tone}` }, text);
  const [mute, cut] = [lab.nodes.filter((node) => node.kind === "mute").length, lab.links.filter((link) => link.cut).length];
  badge(mute, "bad", `${counted(mute, "router")} not answering`);
  badge(cut, "bad", `${counted(cut, "link")} cut`);
  CONDITIONS.forEach(([words, tone], index) => {
    const count = lab.tunnels.filter((tunnel) => condition(tunnel) === index).length;
    badge(count, tone, `${counted(count, "tunnel")} ${words}`);
  });
}

/** @type {(shown: ?Tunnel) => void} */
function drawTunnels(shown) {
  const list = $("tunnels");
  const { scrollTop } = list;
  list.replaceChildren();
  for (const tunnel of lab.tunnels) {
    const [words, tone] = CONDITIONS[condition(tunnel)];
    const card = add(list, "button", { id: keyOf(tunnel), "aria-pressed": tunnel === shown });
    add(card, "b", {}, tunnel.name);
    add(card, "span", { class: `badge ${tone}` }, words);
    const route = tunnel.carrying.join(" › ") || `from ${tunnel.head}`;
    add(card, "small", {}, `${route} · ${tunnel.protection} · ${bandwidth(tunnel.bandwidth)}`);
    if (tunnel.reason) add(card, "small", { class: "warning" }, tunnel.reason);
    card.onclick = () => toggle("tunnel", keyOf(tunnel));
  }
  list.scrollTop = scrollTop;
  $("tunnel-note").textContent = lab.tunnel_limit ? `Only each router's first ${lab.tunnel_limit} are shown and counted.`
    : lab.tunnels.length ? "" : "There are none. `switchback tunnel add` on a router makes one.";
}

/** The page changes nothing itself: it gives the command. @type {(link: ?LabLink) => void} */
function drawDetail(link) {
  $("detail").textContent = "Click a link for its state, and the command that fails it.";
  if (!link) return;
  const [a, b] = link.ends.map((end) => `${end.node}:${end.interface}`);
  const facts = (end) => [end.bfd && `BFD ${end.bfd}`, end.reserved !== null && `${bandwidth(end.reserved)} reserved`,
    end.shared && `${bandwidth(end.shared)} shared`].filter(Boolean).join(", ");
  $("detail").textContent = link.ends.filter(facts).map((end) => `${end.node}: ${facts(end)}. `).join("");
  const file = /^[\w./-]+$/.test(lab.file) ? lab.file : `'${lab.file.replaceAll("'", "'\\''")}'`;
  add($("detail"), "code", {}, `switchback lab ${link.cut ? "repair" : "fail"} ${file} ${a} ${b}`);
}

const drawn = new Map();

/** Leaves a part alone unless what it shows has changed, so that scrolling and selections last.
 * @type {(part: string, inputs: unknown[], drawPart: () => void) => void} */
function update(part, inputs, drawPart) {
  const key = JSON.stringify(inputs);
  if (drawn.get(part) !== key) drawPart();
  drawn.set(part, key);
}

function draw() {
  const { nodes, links, tunnels, episodes } = lab;
  const focused = document.activeElement?.id;
  const tunnel = tunnels.find((it) => keyOf(it) === chosen.tunnel) ??
    tunnels.toSorted((a, b) => condition(a) - condition(b) || b.working.length - a.working.length)[0];
  const episode = episodes.find((it) => it.time === chosen.episode) ?? episodes.at(-1);
  $("title").textContent = lab.name;
  document.title = `${lab.name} · Switchback`;
  update("totals", [nodes, links.map((link) => link.cut), tunnels.map(condition)], drawTotals);
  update("tunnels", [tunnels, tunnel, lab.tunnel_limit], () => drawTunnels(tunnel));
  update("map", [nodes, links, tunnel, chosen.link], () => drawMap(lab, tunnel, chosen.link, (link) => toggle("link", link)));
  update("detail", [links[chosen.link]], () => drawDetail(links[chosen.link]));
  update("timeline", [episodes, episode?.time], () =>
    drawTimeline(episodes, episode, (it) => toggle("episode", it === episodes.at(-1) ? null : it.time)));
  if (focused) $(focused)?.focus({ preventScroll: true });
}

/** @type {() => Promise<void>} */
async function look() {
  const answer = await fetch("state", { signal: AbortSignal.timeout(10_000) }).then((it) => it.json()).catch(() => null);
  setTimeout(look, answer ? BETWEEN_LOOKS_MS : 5 * BETWEEN_LOOKS_MS);
  document.body.classList.toggle("lost", !answer);
  update("contact", [!answer], () => {
    $("contact").textContent = answer ? "live" : "no contact: is `switchback lab view` still running?";
    $("contact").className = `badge ${answer ? "good" : "bad"}`;
  });
  if (answer) (lab = answer), draw();
}

look();
