"use strict";
// Names and keys reach the page only through textContent, never as markup.

const POLL_MS = 250;
const PATIENCE_MS = 1500;
const WINDOW_MS = 60_000;
const MAX_FAILOVERS = 8;
const COLORS = ["#2a78d6", "#e8710a", "#1a9e77", "#b04fc4", "#d6405f", "#8a8f1c", "#17a2b8", "#8c6239", "#6c757d"];
// For each plot: the factor to its unit, and the least height of its axis.
const PLOTS = { RTT: [1e-6, 1], Loss: [100, 1], Timeout: [1e-6, 10], Interval: [1e-6, 10] };

const $ = (id) => document.getElementById(id);
const agents = [location.origin]; // Where to ask. The first is the one in use.
const colors = new Map();
const failovers = new Map(); // By term.
let samples = []; // {at, leader, peers}, oldest first.
let token = sessionStorage.getItem("token") ?? "";

function color(name) {
  if (!colors.has(name)) colors.set(name, COLORS[colors.size % COLORS.length]);
  return colors.get(name);
}

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function row(...cells) {
  const tr = document.createElement("tr");
  tr.append(...cells);
  return tr;
}

const cell = (text, className) => element("td", text, className);
const number = (text) => cell(text ?? "–", "number");

function duration(ns) {
  const ms = ns / 1e6;
  return `${ms.toFixed(ms < 1 ? 2 : ms < 100 ? 1 : 0)} ms`;
}

// Leaves what has not changed alone, so that text can be selected.
function fill(parent, children) {
  const old = parent.children;
  if (old.length !== children.length || children.some((c, i) => !c.isEqualNode(old[i]))) {
    parent.replaceChildren(...children);
  }
}

function say(text, className) {
  if ($("summary").textContent !== text) $("summary").textContent = text;
  $("summary").className = className;
}

// A leader that has just been deposed may not know it: the highest term wins.
function findLeader(statuses) {
  const term = Math.max(...statuses.map((s) => s.Term));
  return statuses.find((s) => s.State === "Leader" && s.Term === term);
}

function nameCell(name) {
  const td = cell(name, "name");
  td.style.setProperty("--series", color(name));
  return td;
}

function nodeRow({ Name, Address, Voter, Status }, leader) {
  let state = cell("no answer", "bad");
  let armed = cell("–");
  if (Status) {
    const role = Status === leader ? "leader" : Status.State === "Leader" ? "deposed" : Status.State.toLowerCase();
    state = cell(Voter ? role : "non-voter", Status === leader ? "good" : "");
    armed = cell(!Status.Dynatune ? "off (stock raft)" : Status.Armed ? "armed" : Status.Reason, Status.Armed ? "" : "quiet");
  }
  const peer = leader?.Peers?.find((p) => p.Name === Name);
  const tuned = Status && peer?.Tuned ? peer : undefined;
  return row(nameCell(Name), cell(Address), state, armed, cell(peer?.Path ?? "–"),
    number(tuned && duration(tuned.RTT)), number(tuned && `${(tuned.Loss * 100).toFixed(1)}%`), number(tuned?.K),
    number(tuned && duration(tuned.Timeout)), number(tuned && duration(tuned.Interval)));
}

function suspicionRow({ Name, Status }) {
  // A stock node has no such figures, nor has one of an earlier release.
  const s = Status?.Dynatune && Status.Causes ? Status : undefined;
  const allowance = (ns) => number(s && (ns ? duration(ns) : "none"));
  return row(nameCell(Name), cell(s ? s.LastCause || "none yet" : "–", s?.LastCause ? "" : "quiet"),
    ...["Refused", "Paused", "Silent", "Resigned"].map((cause) => number(s?.Causes[cause])),
    allowance(s?.Allowances.Pause), allowance(s?.Allowances.Freeze), number(s?.Needless));
}

function showFailovers(statuses) {
  // Each follower has its own figure. One that was itself paused has too long
  // a one, so take the shortest.
  for (const f of statuses.flatMap((s) => s.Failovers ?? [])) {
    if (!(failovers.get(f.Term)?.Length <= f.Length)) failovers.set(f.Term, f);
  }
  const all = [...failovers.values()].sort((a, b) => b.Term - a.Term);
  for (const old of all.splice(MAX_FAILOVERS)) failovers.delete(old.Term);
  fill($("failovers"), all.map((f) =>
    row(cell(new Date(f.At).toLocaleTimeString()), cell(f.From), cell(f.To), number(f.Term), number(duration(f.Length)))));
  $("no-failovers").hidden = all.length > 0;
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => power * step >= value);
}

function plot(field, now) {
  const [factor, least] = PLOTS[field];
  const svg = $(`plot-${field}`);
  const [left, right, top, bottom] = [40, svg.clientWidth - 4, 16, svg.clientHeight - 20];
  const peers = samples.flatMap((s) => s.peers);
  const max = roundUp(Math.max(least, ...peers.map((p) => p[field] * factor * 1.1)));
  const x = (at) => right - (right - left) * (now - at) / WINDOW_MS;
  const y = (value) => bottom - (bottom - top) * value / max;

  const shapes = [0, max / 2, max].flatMap((value) => [
    shape("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, value),
  ]);
  shapes.push(
    shape("text", { x: left, y: bottom + 16 }, `${WINDOW_MS / 1000} s ago`),
    shape("text", { x: right, y: bottom + 16, "text-anchor": "end" }, "now"));
  samples.filter((s) => s.leader).forEach((s, i, led) => {
    if (i > 0 && s.leader !== led[i - 1].leader) {
      shapes.push(shape("line", { class: "change", x1: x(s.at), x2: x(s.at), y1: top, y2: bottom }));
      shapes.push(shape("text", { x: x(s.at), y: top - 5, "text-anchor": "middle" }, `→ ${s.leader}`));
    }
  });
  for (const name of new Set(peers.map((p) => p.Name))) {
    let [d, drawnTo] = ["", -Infinity]; // A line has a gap wherever nothing is known.
    for (const sample of samples) {
      const peer = sample.peers.find((p) => p.Name === name);
      const joined = sample.at - drawnTo < PATIENCE_MS;
      if (peer) d += `${joined ? "L" : "M"}${x(sample.at).toFixed(1)} ${y(peer[field] * factor).toFixed(1)}`;
      drawnTo = peer ? sample.at : -Infinity;
    }
    shapes.push(shape("path", { class: "series", stroke: color(name), d }));
  }
  svg.replaceChildren(...shapes);
}

function show(cluster) {
  const members = cluster.Members.toSorted((a, b) => a.Name.localeCompare(b.Name));
  const statuses = members.map((m) => m.Status).filter(Boolean);
  const leader = findLeader(statuses);
  for (const { URL } of statuses) {
    if (URL && !agents.includes(URL)) agents.push(URL);
  }

  $("main").hidden = false;
  if (leader) say(`Leader ${leader.Name}, term ${leader.Term}`, "good");
  else say(members.length ? "No leader" : "Not in a cluster yet", "bad");
  $("source").textContent = `as seen from ${cluster.Agent}`;
  fill($("nodes"), members.map((m) => nodeRow(m, leader)));
  fill($("suspicions"), members.map(suspicionRow));
  showFailovers(statuses);
  fill($("keys"), cluster.Keys.map((key) => element("li", key)));
  $("keys-note").textContent = cluster.MoreKeys ? `the first ${cluster.Keys.length}` : cluster.Keys.length;

  const now = performance.now();
  const peers = (leader?.Peers ?? []).filter((p) => p.Tuned && statuses.some((s) => s.Name === p.Name));
  samples = [...samples.filter((s) => now - s.at < WINDOW_MS), { at: now, leader: leader?.Name, peers }];
  for (const field of Object.keys(PLOTS)) plot(field, now);
}

function askForToken() {
  say("Locked", "bad");
  $("denied").hidden = !token;
  $("main").hidden = true;
  $("login").hidden = false;
  $("token").focus();
}

// Returns the cluster's status, "denied", or nothing if the agent is silent.
async function ask(agent) {
  try {
    const response = await fetch(`${agent}/v1/internal/cluster`, {
      headers: token ? { "X-Consul-Token": token } : {},
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    return response.status === 403 ? "denied" : await response.json();
  } catch {
    return undefined;
  }
}

async function poll() {
  const answer = await ask(agents[0]);
  if (answer === "denied") return askForToken();
  setTimeout(poll, POLL_MS);
  if (answer) return show(answer);
  // The agent that served the page may be the very leader that is down.
  say(`No answer from ${agents[0]}`, "bad");
  agents.push(agents.shift());
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  token = $("token").value.trim();
  sessionStorage.setItem("token", token);
  $("login").reset();
  $("login").hidden = true;
  poll();
});
poll();
