// Which agent to ask. The one that served the page may be the very leader that is down.

const LATE_MS = 750; // The others are asked too once the agent in use is this late.
const PATIENCE_MS = 4000;
const RETRY_MS = 1000; // Between requests to an agent that has failed.

// An agent has the cluster or the fault from its last answer, and the time of that answer.
const newAgent = (url) => ({ url, at: -Infinity });
const home = newAgent(location.origin);
let agents = [home];
let current = home;

function learnAgents(cluster) {
  for (const url of cluster.Members.map((m) => m.Status?.URL)) {
    if (url && !agents.some((a) => a.url === url)) agents.push(newAgent(url));
  }
}

function forgetAgents() {
  agents = [...new Set([home, current])];
}

function forgetRefusals() {
  for (const agent of agents) Object.assign(agent, { fault: "", refused: false });
}

// An agent that is cut off or removed answers too, but one that sees a leader knows more.
const BEST = 3;
function rank({ cluster, at }) {
  if (!cluster || performance.now() - at > LATE_MS) return 0;
  return cluster.Outsider ? 1 : cluster.Leader ? BEST : 2;
}

async function ask(url) {
  try {
    const response = await fetch(`${url}/v1/internal/cluster`, {
      headers: token ? { "X-Consul-Token": token } : {},
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    if ([403, 431].includes(response.status)) return { fault: "refuses the token", refused: true };
    if (!response.ok) return { fault: `answers with HTTP status ${response.status}` };
    const cluster = JSON.parse(await response.text());
    if (!Array.isArray(cluster?.Members)) throw new SyntaxError();
    return cluster.Nodes ? { cluster } : { fault: "runs an earlier release, which only its own page can show" };
  } catch (error) {
    return { fault: error instanceof SyntaxError ? "gives an answer that is not an agent's" : "does not answer" };
  }
}

// poll passes each answer of the best agent to accept. No agent waits for another.
function poll(accept) {
  const wanted = rank(current) === BEST ? [current, home] : agents;
  wanted.forEach(async (agent) => {
    if (agent.busy || agent.fault && performance.now() - agent.at < RETRY_MS) return;
    agent.busy = true;
    const sent = token;
    const { cluster, fault, refused } = await ask(agent.url);
    agent.busy = false;
    if (sent !== token || !agents.includes(agent)) return;
    Object.assign(agent, { cluster, fault, refused, at: performance.now() });
    if (rank(agent) > rank(current)) current = agent;
    if (cluster && agent === current) accept(cluster);
  });
}

// doubters returns the agents that refuse a token which has worked, if the others may still take it.
function doubters() {
  const refusing = agents.filter((a) => a.refused);
  return token === workingToken && refusing.length < agents.length ? refusing : [];
}

const hostOf = (agent) => agent.url.replace("http://", "");

// agentNotices says what is wrong with the page's own agent, or with each one if none answers.
function agentNotices(stale) {
  return (stale ? agents : [home]).flatMap((agent) => {
    const where = agent === home ? `This page's address, ${location.host},` : hostOf(agent);
    if (agent.fault) return `${where} ${agent.fault}.`;
    if (stale || !agent.cluster || agent.cluster.Health.Headline === current.cluster?.Health.Headline) return [];
    const { Outsider, Leader, Health } = agent.cluster;
    return Outsider || !Leader ? `This page's own agent reports: ${Health.Headline}. ${Health.Detail}` : [];
  });
}
