package overview

import (
	"cmp"
	"slices"
	"strings"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

// A Node is what a member's row says of fast failover, of the path from the leader and of its disk.
type Node struct {
	Failover, Path string
	DiskStalled    bool
}

func armed(s *node.Status) bool { return s.Armed || s.Lately != nil && s.Lately.Armed }

func carriesDatagrams(path string) bool { return path == "udp" || path == "carrier" }

// pathTo returns how one member sees its path to another.
func pathTo(s *node.Status, peer string) string {
	if s == nil {
		return ""
	}
	i := slices.IndexFunc(s.Peers, func(p node.Peer) bool { return p.Name == peer })
	if i < 0 {
		return ""
	}
	return s.Peers[i].Path
}

// path chooses between the views of the two ends, which can differ, so that it agrees with the rest of the row.
func (c cluster) path(r Report) string {
	leaders, own := pathTo(c.lead, r.Name), pathTo(r.Status, c.leader)
	switch {
	case leaders == "":
		return ""
	case r.silent():
		return "none"
	case own == "":
		return leaders
	case !armed(r.Status) && !carriesDatagrams(own):
		return own
	case !armed(r.Status) || carriesDatagrams(leaders):
		return leaders
	case carriesDatagrams(own):
		return own
	}
	return "" // Both ends have just stalled.
}

// whyOff says which servers keep fast failover off. It is empty if that is on, or if the agent cannot tell.
func (c cluster) whyOff() string {
	stock := func(r Report) bool { return r.Voter && r.Status != nil && !r.Status.Dynatune }
	follows := func(r Report) bool { return r.Voter && r.Name != c.leader }
	unarmed := func(r Report) bool { return follows(r) && r.Status != nil && r.Status.Dynatune && !armed(r.Status) }
	unheard := func(r Report) bool { return unarmed(r) && c.lead != nil && !carriesDatagrams(c.path(r)) }
	unmeasured := func(r Report) bool { return unarmed(r) && !unheard(r) && c.lead != nil && !c.tuned(r.Name) }
	silent := func(r Report) bool { return follows(r) && r.silent() }
	stuck := func(r Report) bool { return follows(r) && slices.Contains(c.stuck(), r.Name) }

	successors := c.names(func(r Report) bool {
		return follows(r) && !stock(r) && !silent(r) && !stuck(r) && !unheard(r) && !unmeasured(r)
	})
	switch {
	case c.leader == "":
		return "there is no leader"
	case c.voters() < 3:
		return "it needs 3 voters"
	case len(successors) >= c.quorum() && (c.lead == nil || armed(c.lead)):
		return ""
	}
	var clauses []string
	blame := func(match func(Report) bool, singular, plural string) {
		if names := c.names(match); len(names) > 0 {
			clauses = append(clauses, subject(names, singular, plural))
		}
	}
	blame(stock, "runs stock raft", "run stock raft")
	if c.lead != nil && !c.lead.Dynatune {
		return strings.Join(clauses, "") // No follower can make up for the leader.
	}
	blame(silent, "does not answer", "do not answer")
	blame(stuck, "cannot write", "cannot write")
	blame(unheard, "gets only stock heartbeats", "get only stock heartbeats")
	blame(unmeasured, "is still being measured", "are still being measured")
	if len(clauses) > 0 || c.lead == nil {
		return strings.Join(clauses, ", and ")
	}
	return cmp.Or(c.laggards(1), c.lead.Reason)
}

func (c cluster) tuned(follower string) bool {
	return slices.ContainsFunc(c.lead.Peers, func(p node.Peer) bool { return p.Name == follower && p.Tuned })
}

func (c cluster) nodes() map[string]Node {
	nodes, off := map[string]Node{}, c.whyOff()
	for _, r := range c.reports {
		n := Node{Path: c.path(r), DiskStalled: slices.Contains(c.stuck(), r.Name)}
		switch s := r.Status; {
		case s == nil:
		case !s.Dynatune:
			n.Failover = "off (stock raft)"
		case off != "":
			n.Failover = "off" // The header says why.
		case armed(s):
			n.Failover = "armed"
		default:
			n.Failover = "off: " + s.Reason
		}
		nodes[r.Name] = n
	}
	return nodes
}
