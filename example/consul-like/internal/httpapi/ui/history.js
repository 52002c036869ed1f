// The outages that the page has seen. Agents forget theirs when they restart.

const MAX_OUTAGES = 50; // Of each kind.
const SLACK_MS = 1000; // Two accounts of one outage may be this far apart.
const RECENT_ELECTIONS = 5;
const RECENT_STALLS = 3;

const isStall = (o) => !o.Term && !o.Ongoing;
const between = (from, to) => new Date(to) - new Date(from);

function length(ms) {
  const s = Math.floor(ms / 1000);
  if (s < 60) return s < 1 ? `${Math.max(ms, 1)} ms` : `${(ms / 1000).toFixed(1)} s`;
  return s < 3600 ? `${Math.floor(s / 60)} min ${s % 60} s` : `${Math.floor(s / 3600)} h ${Math.floor(s / 60) % 60} min`;
}

function rememberOutages(cluster) {
  // The next answer may come from an agent with another clock, so rows are compared by the browser's.
  const byBrowser = (time) => Date.now() - between(time, cluster.Time);
  const told = (cluster.History ?? []).map((o) => ({ ...o, from: byBrowser(o.At), to: byBrowser(o.End) }));
  const { elections } = memory;
  memory.heard = Date.now();
  for (const outage of told) {
    if (outage.Term && !(elections.get(outage.Term)?.Witnesses > outage.Witnesses)) elections.set(outage.Term, outage);
  }
  while (elections.size > MAX_OUTAGES) elections.delete(Math.min(...elections.keys()));

  const overlap = (a, b, slack) => a.from < b.to + slack && b.from < a.to + slack;
  const isWorse = (o, old) => isStall(o) && o.Witnesses < old.Witnesses && overlap(o, old, 0);
  const kept = memory.stalls.filter((old) => !told.some((o) => o.Down && overlap(o, old, SLACK_MS) && !isWorse(o, old)));
  const stalls = [...told.filter((o) => isStall(o) && !kept.some((old) => isWorse(o, old))), ...kept];
  memory.stalls = stalls.sort((a, b) => b.from - a.from).slice(0, MAX_OUTAGES);
  watchOutage(cluster, told.find((o) => o.Ongoing));
}

const downUntil = (time) => (memory.open.unsure ? "up to " : "") + length(Math.round(time - memory.open.from));

// watchOutage follows an outage to its end, and tells of it if no agent still can.
function watchOutage(cluster, ongoing) {
  const { open, elections } = memory;
  if (ongoing && (!open || open.ended || ongoing.from < open.from + SLACK_MS)) {
    memory.open = { At: ongoing.At, from: ongoing.from, Cause: ongoing.Cause };
  }
  if (!open || ongoing || !cluster.Leader) return;

  open.ended ??= Date.now(); // The election's row may come a little later.
  const next = [...elections.values()].sort((a, b) => a.Term - b.Term).find((o) => o.to > open.from);
  if (next && !next.Down) {
    elections.set(next.Term, { ...next, At: open.At, Text: `${open.Cause} ${next.Text}`, Down: downUntil(next.to), Witnesses: 1 });
  }
  if (next || Date.now() - open.ended > 2 * SLACK_MS) memory.open = undefined;
}

// noteSilence is called while no agent shows the cluster. That may be the browser's
// own fault, so it gets a row only if the next leader turns out to have restarted.
function noteSilence(At, from) {
  if (!memory.open || memory.open.ended) memory.open = { At, from, Cause: "No agent answered this page.", unsure: true };
}

// outages returns the history, newest first.
function outages(cluster) {
  const { open, elections, stalls } = memory;
  let ongoing = (cluster.History ?? []).filter((o) => o.Ongoing);
  if (open && !open.ended && !cluster.Leader) {
    ongoing = [{ At: open.At, Text: `${open.Cause} There is no leader yet.`, Down: downUntil(memory.heard), Ongoing: true }];
  }
  return [...ongoing, ...[...elections.values(), ...stalls].sort((a, b) => between(a.At, b.At))];
}

// recent counts stalls apart, so that a slow disk pushes no election out of sight.
function recent(all) {
  const shown = [...all.filter((o) => !isStall(o)).slice(0, RECENT_ELECTIONS), ...all.filter(isStall).slice(0, RECENT_STALLS)];
  return all.filter((o) => shown.includes(o));
}
