package overview

import (
	"cmp"
	"fmt"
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
	// A leader whose disk has stalled does not count among the voters that work, so its loss changes nothing.
	expendable := slices.Contains(c.stuck(), c.leader) && len(c.answering())-len(c.stuck()) >= c.quorum()
	if c.tolerance() == 0 && !expendable {
		return []Cost{{"It crashes, hangs or is cut off", "Too few voters would remain to elect another.", "no quorum"}}
	}
	off := c.whyOff()
	p, known := c.decidingPath()
	if off != "" || !known {
		why := "Fast failover is off: " + cmp.Or(off, "the paths are still being measured") + "."
		wait := "raft's timer"
		if timeout := c.lead.HeartbeatTimeout; timeout > 0 {
			wait = "up to " + length(3*timeout) // Raft looks once in one to two time-outs.
		}
		return []Cost{{"It crashes, hangs or is cut off", why, wait}}
	}

	pause, freeze := c.allowances()
	silence := func(failure string, a allowance, kind string) Cost {
		if a.length <= p.Timeout {
			return Cost{failure, "Followers wait for the election time-out Et.", length(p.Timeout)}
		}
		return Cost{failure, fmt.Sprintf("Followers wait out an allowance for %s, %s.", kind, c.origin(a)), length(a.length)}
	}
	return []Cost{
		// A follower probes after about half of Et.
		{"Its process crashes", "Its port refuses a probe, so no allowance applies.", length(min(p.Timeout/2+p.RTT, p.Timeout))},
		silence("Its process hangs", pause, "pauses"),
		silence("Its host or network fails", freeze, "freezes"),
	}
}

// An allowance is the longest of its kind among the followers.
type allowance struct {
	length time.Duration
	// learned is when the first of them had it. If it was not learned, fixed says where it comes from.
	learned time.Time
	fixed   string
}

func (a allowance) or(b allowance) allowance {
	if b.length > a.length || b.length == a.length && b.learned.Before(a.learned) {
		return b
	}
	return a
}

// onCarrier is the least allowance for pauses on the carrier, where a lost segment looks like one.
const onCarrier = 500 * time.Millisecond

func (c cluster) allowances() (pause, freeze allowance) {
	for _, r := range c.reports {
		s := r.Status
		if !r.Voter || s == nil || s == c.lead {
			continue
		}
		own := allowance{length: s.Allowances.Pause, learned: r.local(s.Learned.Pause)}
		if own.length <= s.PauseTolerance {
			own.fixed = "which -pause-tolerance sets"
		} else if own.length <= onCarrier && c.path(r) == "carrier" {
			own.fixed = "since UDP does not pass to " + r.Name
		}
		pause, freeze = pause.or(own), freeze.or(allowance{length: s.Allowances.Freeze, learned: r.local(s.Learned.Freeze)})
	}
	return pause, freeze
}

// origin names the stall that had just ended when an allowance grew.
func (c cluster) origin(a allowance) string {
	if a.fixed != "" || a.learned.IsZero() {
		return cmp.Or(a.fixed, "learned from a stall in the last day")
	}
	learned := "learned " + ago(c.now.Sub(a.learned))
	causes := slices.DeleteFunc(slices.Clone(c.stalls), func(s stall) bool {
		return s.Disk || s.to.Before(a.learned.Add(-2*slack)) || s.from.After(a.learned)
	})
	if len(causes) == 0 {
		return learned + " from a stall that is too short or too old to be on record"
	}
	longest := slices.MaxFunc(causes, func(a, b stall) int { return cmp.Compare(a.Length, b.Length) })
	return fmt.Sprintf("%s, when %s was paused for %s", learned, longest.server, length(longest.Length))
}

// decidingPath returns the path to the follower whose suspicion would complete a quorum.
func (c cluster) decidingPath() (node.Peer, bool) {
	up := c.answering()
	// A path that has stalled for a moment does not count as tuned, but keeps its figures.
	paths := slices.DeleteFunc(slices.Clone(c.lead.Peers), func(p node.Peer) bool { return p.Timeout == 0 || !slices.Contains(up, p.Name) })
	if len(paths) < c.quorum() {
		return node.Peer{}, false
	}
	slices.SortFunc(paths, func(a, b node.Peer) int { return cmp.Compare(a.Timeout, b.Timeout) })
	return paths[c.quorum()-1], true
}
