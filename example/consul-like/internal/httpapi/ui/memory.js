// What the page remembers of one cluster, beyond the last answer.

const WINDOW_MS = 60_000;
const COLORS = ["#2a78d6", "#e8710a", "#1a9e77", "#b04fc4", "#d6405f", "#8a8f1c", "#17a2b8", "#8c6239", "#6c757d"];

const newMemory = () => ({
  directories: new Set(), // The IDs of its nodes' data directories.
  colors: new Map(), // By the name of each node that has been a member.
  elections: new Map(), // By term.
  stalls: [], // The outages that ended without an election.
  open: undefined, // The outage that the page is watching: {At, from, Cause, unsure, ended}.
  heard: undefined, // When the last answer came.
  samples: [], // {at, leader, peers}, oldest first.
  replacedAt: undefined, // When it was found in place of another cluster.
});
let memory = newMemory();

const leaderOf = (cluster) => cluster.Members.find((m) => m.Name === cluster.Leader)?.Status;

function remember(cluster, now) {
  // Names and terms repeat in a cluster that is made anew, but data directories do not.
  const directories = cluster.Members.map((m) => m.Status?.DirectoryID).filter(Boolean);
  if (memory.directories.size > 0 && !directories.some((id) => memory.directories.has(id))) {
    if (!cluster.Leader) return; // It may be one node with a new disk.
    memory = { ...newMemory(), replacedAt: new Date() };
    forgetAgents();
  }
  for (const id of directories) memory.directories.add(id);

  const { colors } = memory;
  for (const { Name } of cluster.Members) {
    if (!colors.has(Name)) colors.set(Name, COLORS[colors.size % COLORS.length]);
  }
  rememberOutages(cluster);

  const answers = (peer) => cluster.Members.some((m) => m.Name === peer.Name && m.Status);
  const peers = (leaderOf(cluster)?.Peers ?? []).filter((p) => p.Tuned && answers(p));
  memory.samples = [...memory.samples.filter((s) => now - s.at < WINDOW_MS), { at: now, leader: cluster.Leader, peers }];
}
