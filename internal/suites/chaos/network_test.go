package chaos

import (
	"cmp"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

var protocols = map[string]simnet.Proto{"UDP": simnet.UDP, "TCP": simnet.TCP, "both": simnet.Both, "dials": simnet.Dials}

func (n *nemesis) protocol() string { return oneOf(n.rand, "UDP", "TCP", "both", "both", "both") }

func (n *nemesis) partition() {
	side := []*node{n.victim()}
	for _, other := range n.Nodes {
		if n.chance(0.2) && other != side[0] {
			side = append(side, other)
		}
	}
	n.totals.Did(fault.Partitioned)
	n.cut(side, n.protocol(), oneOf(n.rand, fault.Outward, fault.Inward, fault.BothWays, fault.BothWays))
}

func (n *nemesis) cut(side []*node, name string, way fault.Direction) {
	for _, each := range side {
		fault.Cut(n.Net, each.Host, n.Without(side...), protocols[name], way)
	}
	n.note("cut %s %s %v", name, way, ids(side))
}

func (n *nemesis) isolate(side ...*node) { n.cut(side, "both", fault.BothWays) }

func (n *nemesis) cutDials(victim *node) {
	n.totals.Did(fault.DialsCut)
	n.cut([]*node{victim}, "dials", oneOf(n.rand, fault.Outward, fault.Inward, fault.BothWays))
}

func (n *nemesis) dropStreams(victim *node) {
	others := oneOf(n.rand, n.Without(victim), n.shuffled(n.Without(victim))[:1])
	fault.DropStreams(n.Net, victim.Host, others)
	n.did(fault.StreamsDropped, "drop the streams between %s and %v", victim.ID, ids(others))
}

func (n *nemesis) cutLinks() {
	for range 1 + n.rand.IntN(3) {
		a, b := n.victim(), n.victim()
		if name := n.protocol(); a != b {
			n.Net.Cut(a.Host, b.Host, protocols[name])
			n.did(fault.LinkCut, "cut %s from %s to %s", name, a.ID, b.ID)
		}
	}
}

// maroon leaves the leader with the non-voters, and mostly with as many voters as
// the rest can spare: the partition in which a deposed leader hears the most
// answers. It returns the leader's side.
func (n *nemesis) maroon(leader *node) []*node {
	side, voters := append(n.peers(leader, raft.Nonvoter), leader), n.peers(leader, raft.Voter)
	if spare := len(voters)/2 - 1; spare > 0 && n.chance(0.7) {
		side = append(side, voters[:spare]...)
	}
	n.totals.Did(fault.Marooned)
	n.isolate(side...)
	return side
}

func (n *nemesis) maroonAwhile(leader *node) {
	n.maroon(leader)
	n.sleep(500*ms, 500*ms+n.shape.timeout(leader)/2)
	n.heal()
}

// thin isolates each voter that the leader can do without, so that its lease rests
// on every one that is left. Those are the marked node if possible, and no former
// leader. It returns the nodes that are left and the voters that are not.
func (n *nemesis) thin(leader *node) (kept, dropped []*node) {
	voters := n.peers(leader, raft.Voter)
	n.formerLeadersFirst(voters)
	slices.Reverse(voters)
	if i := slices.Index(voters, n.marked); i > 0 {
		voters = slices.Insert(slices.Delete(voters, i, i+1), 0, n.marked)
	}
	needed := (len(voters) + 1) / 2
	kept, dropped = voters[:needed], voters[needed:]
	n.did(fault.Thinned, "leave %s a bare quorum: %v", leader.ID, ids(kept))
	for _, each := range dropped {
		n.isolate(each)
	}
	return kept, dropped
}

// formerLeadersFirst sorts by the latest term that each has won, other than the last.
func (n *nemesis) formerLeadersFirst(nodes []*node) {
	led, last := make(map[*node]uint64), n.lastWon()
	for _, e := range n.Elections() {
		if e.Term < last {
			led[e.Node] = max(led[e.Node], e.Term)
		}
	}
	slices.SortStableFunc(nodes, func(a, b *node) int { return cmp.Compare(led[b], led[a]) })
}

// rejoin isolates a node, and has the others join it one by one. Former leaders
// come first, so that it hears old news before new.
func (n *nemesis) rejoin(first *node, others []*node) {
	others = n.shuffled(others)
	n.formerLeadersFirst(others)
	n.totals.Did(fault.Rejoined)
	n.isolate(first)
	joined, gap := []*node{first}, oneOf(n.rand, 10*ms, 100*ms, 100*ms, 100*ms)+2*n.shape.rtt
	for _, next := range others {
		if len(joined) == 2 {
			n.sleep(gap, gap+50*ms)
		}
		n.join(next, joined)
		joined = append(joined, next)
	}
}

func (n *nemesis) join(a *node, others []*node) {
	fault.Heal(n.Net, a.Host, others)
	n.note("join %s to %v", a.ID, ids(others))
}

func (n *nemesis) heal() {
	n.Net.HealAll()
	n.note("heal all cuts")
}

func (n *nemesis) reshapeLinks() {
	rtt := n.shape.rtt
	link := simnet.Link{
		Delay: oneOf(n.rand, rtt, rtt, ms, 40*ms, 200*ms) / 2, Jitter: oneOf(n.rand, 0, 0, 15*ms),
		Loss: oneOf(n.rand, 0, 0, 0.02, 0.2), Burst: oneOf(n.rand, 0, 4), Duplicate: oneOf(n.rand, 0, 0.1), Reorder: oneOf(n.rand, 0, 0.1),
	}
	n.Net.SetLinks(link)
	n.did(fault.LinksReshaped, "set all links to %+v", link)
}
