// One episode: a sentence on it, each router's events against time, and the events in words.
"use strict";

/** @typedef {{at_ms: number, router: string, kind: string, subject: string, message: string, cause: ?string}} Moment */
/** @typedef {{kind: "failure" | "repair" | "change", time: string, moments: Moment[], omitted: number}} Episode */

const TONES = {
  bad: ["detected", "defect", "recovery-failed", "tunnel-down", "unavailable", "ldp-down", "static-refused"],
  warning: ["notified", "passed-upstream", "backup-down", "stray-probe"],
  action: ["claimed", "reserved", "switched", "tunnel-rerouted"],
  good: ["repaired", "reverted", "defect-cleared", "available", "tunnel-up"],
};
const EPISODE_TONES = { failure: "bad", repair: "good", change: "plain" };
/** The events that are named on the chart first, where there is no room for all. */
const HEADLINE_KINDS = ["switched", "reverted", "tunnel-rerouted", "recovery-failed", "detected", "repaired"];

/** @type {(kind: string) => string} */
const toneOf = (kind) => Object.keys(TONES).find((tone) => TONES[tone].includes(kind)) ?? "plain";
/** @type {(ms: number) => string} */
const elapsed = (ms) => (ms < 1000 ? `${figure(ms, ms < 10 ? 2 : 1)} ms` : `${figure(ms / 1000, 2)} s`);
/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
/** @type {(episode: Episode) => string} */
const clock = ({ time }) => new Date(time).toLocaleTimeString("en-GB");

/** @type {(episode: Episode) => string} */
function headline({ kind, moments }) {
  // Probes may tell of the tunnels before BFD tells of the link, which is the cause.
  const telling = moments.find((it) => it.kind === "detected") ?? moments[0];
  const subjects = [...new Set(moments.filter((it) => it.kind === telling.kind).map((it) => it.subject))];
  const named = subjects.slice(0, 3).join(", ") + (subjects.length > 3 ? ` and ${subjects.length - 3} more` : "");
  return { failure: `${named} failed`, repair: `${named} came up`, change: `${moments[0].kind}: ${named}` }[kind];
}

/** @type {(episode: Episode) => string} */
function story({ kind, moments, omitted }) {
  const outcomes = [["switched", "switchover"], ["tunnel-rerouted", "reroute"], ["reverted", "return"],
    ["recovery-failed", "failed attempt"]].flatMap(([kind, noun]) => {
    const found = moments.filter((it) => it.kind === kind);
    return found.length ? `${counted(found.length, noun)} within ${elapsed(found.at(-1).at_ms)}.` : [];
  });
  const [first] = moments;
  const opening = kind === "failure" ? [`Times run from when ${first.router} noticed: ${first.message}.`] : [];
  return [...opening, ...outcomes, ...(omitted ? [`${counted(omitted, "later event")} left out.`] : [])].join(" ");
}

/** A lane for each router. The scale is logarithmic, since a switch takes a millisecond and a return seconds.
 * @type {(moments: Moment[]) => void} */
function drawLanes(moments) {
  const svg = $("lanes");
  svg.replaceChildren();
  const weight = (router) => +moments.some((it) => it.router === router && HEADLINE_KINDS.includes(it.kind));
  const everyone = [...new Set(moments.map((it) => it.router))];
  const chosen = everyone.toSorted((a, b) => weight(b) - weight(a)).slice(0, 6);
  const routers = everyone.filter((router) => chosen.includes(router));
  const steps = [0, 0.3, 1, 3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 3e4, 1e5, 1e6, 1e7];
  const ticks = steps.slice(0, Math.max(steps.findIndex((tick) => tick >= moments.at(-1).at_ms), 2) + 1);
  const left = 36 + 7 * Math.min(16, Math.max(...routers.map((name) => name.length)));
  const x = (ms) => left + ((520 - left) * Math.log1p(ms / 0.2)) / Math.log1p(ticks.at(-1) / 0.2);
  const y = (router) => 28 + 42 * routers.indexOf(router);
  const bottom = 42 * routers.length + 6;
  svg.setAttribute("viewBox", `0 0 560 ${bottom + 20}`);

  for (const router of routers) {
    add(svg, "line", { class: "lane", x1: left, x2: 520, y1: y(router), y2: y(router) });
    add(svg, "text", { class: "router", x: left - 20, y: y(router) }, router);
  }
  for (const tick of ticks) {
    add(svg, "line", { class: "tick", x1: x(tick), x2: x(tick), y1: 17, y2: bottom });
    add(svg, "text", { class: "scale", x: x(tick), y: bottom + 14 }, tick ? elapsed(tick) : "0");
  }
  // The weightiest are drawn last, on top, and are the first to be given a label.
  const rank = (moment) => [...HEADLINE_KINDS, moment.kind].indexOf(moment.kind);
  const shown = moments.filter((it) => routers.includes(it.router)).sort((a, b) => rank(a) - rank(b));
  for (const { at_ms, router, kind, subject, message } of shown.toReversed()) {
    const dot = add(svg, "circle", { class: toneOf(kind), cx: x(at_ms), cy: y(router), r: HEADLINE_KINDS.includes(kind) ? 7 : 5 });
    add(dot, "title", {}, `${elapsed(at_ms)}: ${kind} ${subject}\n${message}`);
  }
  const labelled = [];
  for (const moment of shown) {
    const isClear = (other) => other.router !== moment.router ||
      Math.abs(x(other.at_ms) - x(moment.at_ms)) > 3 * (other.kind.length + moment.kind.length) + 4;
    if (!labelled.every(isClear)) continue;
    labelled.push(moment);
    add(svg, "text", { class: `stage ${toneOf(moment.kind)}`, x: x(moment.at_ms), y: y(moment.router) - 15 }, moment.kind);
  }
}

/** @type {(episodes: Episode[], shown: ?Episode, choose: (episode: Episode) => void) => void} */
function drawTimeline(episodes, shown, choose) {
  $("episodes").replaceChildren();
  for (const episode of episodes) {
    const style = { id: `episode-${episode.time}`, class: EPISODE_TONES[episode.kind], title: headline(episode), "aria-pressed": episode === shown };
    add($("episodes"), "button", style, `${clock(episode)} ${episode.kind}`).onclick = () => choose(episode);
  }
  $("headline").textContent = shown ? headline(shown) : "Timeline";
  $("story").textContent = shown ? story(shown) : "Nothing has happened yet.";
  if (!shown) return ["lanes", "events"].forEach((id) => $(id).replaceChildren());
  drawLanes(shown.moments);
  const cells = (it) => [it.at_ms.toFixed(2), it.router, it.kind, `${it.subject}: ${it.message}`];
  fill($("events"), ["#ms", "router", "event", ""], shown.moments.map(cells))
    .forEach((row, index) => row.classList.add(toneOf(shown.moments[index].kind)));
}
