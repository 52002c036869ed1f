// The table of nodes.

function duration(ns) {
  const ms = ns / 1e6;
  return `${ms.toFixed(ms < 1 ? 2 : ms < 100 ? 1 : 0)} ms`;
}

// A narrow screen has no room for the table's head, so each cell carries its label.
function labelled(label, text, className = "") {
  const td = cell(text ?? "–", text === undefined ? `${className} empty` : className);
  td.dataset.label = label;
  return td;
}

function stateCell({ Name, Voter, Status, OtherToken, removed }, cluster, stale) {
  if (removed) return cell("removed", "state quiet");
  if (OtherToken) return cell("other token", "state warn");
  if (!Status) return cell("no answer", "state bad");
  if (cluster.Nodes[Name].DiskStalled) return cell("disk stalled", "state bad");
  if (Name === cluster.Leader) return cell(stale ? "was leader" : "leader", stale ? "state" : "state good");
  return cell(!Voter ? "non-voter" : Status.State === "Leader" ? "deposed" : Status.State.toLowerCase(), "state");
}

function nodeRow(member, cluster, stale) {
  const { Name, Address, Status } = member;
  const name = Object.assign(cell("", "name", element("span", Name)), { title: Name });
  name.style.setProperty("--series", memory.colors.get(Name) ?? "gray");
  const { Failover, Path } = cluster.Nodes[Name] ?? {};
  const peer = leaderOf(cluster)?.Peers?.find((p) => p.Name === Name);
  const tuned = Status && peer?.Tuned ? peer : undefined;
  return row(name, stateCell(member, cluster, stale), labelled("Raft address", Address, "text"),
    labelled("Fast failover", Failover || undefined, ["armed", "off"].includes(Failover) ? "text" : "text reason quiet"), labelled("Path", Path || undefined),
    labelled("RTT", tuned && duration(tuned.RTT), "number"),
    labelled("Loss", tuned && `${(tuned.Loss * 100).toFixed(1)}%`, "number"), labelled("K", tuned?.K, "number"),
    labelled("Et", tuned && duration(tuned.Timeout), "number"), labelled("h", tuned && duration(tuned.Interval), "number"));
}

function showNodes(cluster, stale) {
  const members = cluster.Members.filter((m) => !cluster.Outsider || m.Name !== cluster.Agent);
  const gone = members.length ? [...memory.colors.keys()].filter((name) => !members.some((m) => m.Name === name)) : [];
  fill($("nodes"), [...members, ...gone.map((Name) => ({ Name, removed: true }))].map((m) => nodeRow(m, cluster, stale)));
}
