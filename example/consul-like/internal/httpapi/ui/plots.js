// The plots of the last minute.

// For each plot: the factor to its unit, and the least height of its axis.
const PLOTS = { RTT: [1e-6, 1], Loss: [100, 1], Timeout: [1e-6, 10], Interval: [1e-6, 10] };
const GAP_MS = 1500;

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
  const samples = memory.samples.filter((s) => now - s.at < WINDOW_MS);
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
  const changes = samples.filter((s) => s.leader).filter((s, i, led) => i > 0 && s.leader !== led[i - 1].leader);
  let free = Infinity; // Labels must not overlap, and the newest comes first.
  for (const { at, leader } of changes.reverse()) {
    shapes.push(shape("line", { class: "change", x1: x(at), x2: x(at), y1: top, y2: bottom }));
    if (x(at) > free) continue;
    const label = `→ ${[...leader].length > 8 ? `${[...leader].slice(0, 7).join("")}…` : leader}`;
    shapes.push(shape("text", { x: x(at), y: top - 5, "text-anchor": "end" }, label));
    free = x(at) - 10 * label.length;
  }
  for (const name of new Set(peers.map((p) => p.Name))) {
    let [d, drawnTo] = ["", -Infinity]; // A line has a gap wherever nothing is known.
    for (const sample of samples) {
      const peer = sample.peers.find((p) => p.Name === name);
      const joined = sample.at - drawnTo < GAP_MS;
      if (peer) d += `${joined ? "L" : "M"}${x(sample.at).toFixed(1)} ${y(peer[field] * factor).toFixed(1)}`;
      drawnTo = peer ? sample.at : -Infinity;
    }
    shapes.push(shape("path", { class: "series", stroke: memory.colors.get(name) ?? "gray", d }));
  }
  svg.replaceChildren(...shapes);
}
