// Draws the page from the last answer. The sentences come from the agent's package overview.

const POLL_MS = 250;
const STALE_MS = 2000;

let last; // {cluster, at}
let showOlder = false;

function age(ms) {
  const s = Math.floor(ms / 1000);
  return s < 120 ? `${s} s` : s < 7200 ? `${Math.floor(s / 60)} min` : `${Math.floor(s / 3600)} h`;
}

function when(date) {
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString()} `;
  return day + date.toLocaleTimeString();
}

function showHealth({ Level, Headline, Detail }) {
  $("health").className = `card ${Level}`;
  write("summary", Headline);
  write("detail", Detail);
  document.title = `${brief(Headline)} · consul-like`;
}

function showHistory(cluster) {
  const all = outages(cluster);
  fill($("failovers"), (showOlder ? all : recent(all)).map(({ At, Text, Down, Ongoing }) => row(
    cell(when(new Date(At)), "when quiet"), cell(Text, "story"),
    Ongoing ? cell(`${Down} so far`, "number figure bad") : cell(Down, "number figure"))));
  $("failovers").parentElement.hidden = all.length === 0;
  $("no-failovers").hidden = all.length > 0;
  const older = all.length - recent(all).length;
  $("older").hidden = older === 0;
  write("older", showOlder ? "Show fewer" : `Show ${older} more`);
}

function showCosts({ Costs, Leader, Outsider }) {
  fill($("costs"), (Costs ?? []).map(({ Failure, Why, Wait }) =>
    row(cell(Failure, "story", element("small", Why)), cell(Wait, "number figure"))));
  const unknown = Leader || Outsider ? "This agent cannot tell." : "There is no leader.";
  const timed = Costs?.some(({ Wait }) => /\d/.test(Wait));
  write("costs-note", timed ? "About how long until an election begins. The election adds a few round trips and writes to disk." : Costs ? "" : unknown);
}

// unreachable returns the header for when the page has no fresh answer.
function unreachable(now, refused) {
  const Detail = last ? `What you see below is ${age(now - last.at)} old. The page keeps trying each agent that it knows.` : "";
  if (refused) return { Level: "bad", Headline: doubters().length ? "No agent shows the cluster" : "Locked", Detail };
  return last || home.fault ? { Level: "bad", Headline: "No agent answers", Detail } : { Level: "", Headline: "Connecting…", Detail };
}

function render() {
  const now = performance.now();
  const stale = !last || now - last.at > STALE_MS;
  if (last && agents.every((a) => a.fault)) noteSilence(last.cluster.Time, Date.now() - (now - last.at));
  const refused = stale && agents.some((a) => a.refused);
  showHealth(stale ? unreachable(now, refused) : last.cluster.Health);
  // A proxy may have its own way to refuse a token, so the form stays until one has worked.
  showLogin(refused || !last && Boolean(token && home.fault || !$("login").hidden), refused);

  const notices = last || !refused ? agentNotices(stale) : [];
  if (memory.replacedAt) notices.push(`This is a new cluster, first seen at ${when(memory.replacedAt)}. The page has dropped the old one's history.`);
  fill($("notices"), notices.map((text) => element("li", text)));
  if (!last) return;

  const { cluster } = last;
  $("main").hidden = false;
  $("main").className = stale ? "stale" : "";
  write("source", `${stale ? "last" : "as"} seen from ${cluster.Agent}`);
  showHistory(cluster);
  showCosts(cluster);
  showNodes(cluster, stale);
  for (const field of Object.keys(PLOTS)) plot(field, now);
  fill($("keys"), cluster.Keys.map((key) => Object.assign(element("li", shorten(key, 40, 16)), { title: key })));
  write("keys-note", cluster.MoreKeys ? `the first ${cluster.Keys.length}` : `${cluster.Keys.length}`);
}

function accept(cluster) {
  last = { cluster, at: performance.now() };
  workingToken = token;
  shortenNames(cluster.Members.map((m) => m.Name));
  remember(cluster, last.at);
  learnAgents(cluster);
  render();
}

function tick() {
  setTimeout(tick, POLL_MS);
  poll(accept);
  if (rank(current) === 0) render(); // No answer comes to do it.
}

$("older").addEventListener("click", () => {
  showOlder = !showOlder;
  render();
});
addEventListener("resize", render);
tick();
