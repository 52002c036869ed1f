package overview

import (
	"cmp"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

// A Cost says how long the cluster would wait before it replaced a leader that failed in one way.
type Cost struct{ Failure, Why, Wait string }

// costs is empty while there is no leader to lose.
func (c cluster) costs() []Cost {
	if c.lead == nil || len(c.answering()) < c.quorum() {
		return nil
	}
	if c.tolerance() == 0 {
		return []Cost{{"It crashes, hangs or is cut off", "Too few voters would remain to elect another.", "no quorum"}}
	}
	p, tuned := c.decidingPath()
	if !c.lead.Armed || !tuned {
		why := "The leader runs stock raft."
		if c.lead.Dynatune {
			why = "Fast failover is not armed: " + cmp.Or(c.lead.Reason, "the paths are still being measured") + "."
		}
		wait := "raft's timer"
		if timeout := c.lead.HeartbeatTimeout; timeout > 0 {
			wait = "up to " + length(3*timeout) // Raft looks once in one to two time-outs.
		}
		return []Cost{{"It crashes, hangs or is cut off", why, wait}}
	}

	var pause, freeze time.Duration
	for _, r := range c.reports {
		if r.Voter && r.Status != nil && r.Status != c.lead {
			pause, freeze = max(pause, r.Status.Allowances.Pause), max(freeze, r.Status.Allowances.Freeze)
		}
	}
	silence := func(failure string, allowance time.Duration, why string) Cost {
		if allowance <= p.Timeout {
			why = "Followers wait for the election time-out Et."
		}
		return Cost{failure, why, length(max(allowance, p.Timeout))}
	}
	return []Cost{
		// A follower probes after about half of Et.
		{"Its process crashes", "Its port refuses a probe, so no allowance applies.", length(min(p.Timeout/2+p.RTT, p.Timeout))},
		silence("Its process hangs", pause, "Followers wait out the allowance for pauses, so that a short one costs no election."),
		silence("Its host or network fails", freeze, "Followers wait out the allowance for freezes, learned in the last day."),
	}
}

// decidingPath returns the path to the follower whose suspicion would complete a quorum.
func (c cluster) decidingPath() (node.Peer, bool) {
	up := c.answering()
	paths := slices.DeleteFunc(slices.Clone(c.lead.Peers), func(p node.Peer) bool { return !p.Tuned || !slices.Contains(up, p.Name) })
	if len(paths) < c.quorum() {
		return node.Peer{}, false
	}
	slices.SortFunc(paths, func(a, b node.Peer) int { return cmp.Compare(a.Timeout, b.Timeout) })
	return paths[c.quorum()-1], true
}
