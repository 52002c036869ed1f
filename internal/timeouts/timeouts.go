// Package timeouts chooses raft's two reloadable time-outs, and tells the plugin's
// choices from the host's. It is pure. Every pair that it returns is one that raft
// accepts, if those that it was given were.
package timeouts

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// A Pair is HeartbeatTimeout and ElectionTimeout.
type Pair struct{ Heartbeat, Election time.Duration }

// Of returns the pair in rc.
func Of(rc raft.ReloadableConfig) Pair { return Pair{rc.HeartbeatTimeout, rc.ElectionTimeout} }

// Into returns rc with this pair.
func (t Pair) Into(rc raft.ReloadableConfig) raft.ReloadableConfig {
	rc.HeartbeatTimeout, rc.ElectionTimeout = t.Heartbeat, t.Election
	return rc
}

// Every tuned time-out ends in this many nanoseconds past the millisecond. That
// tells one that the host writes back, however old, from one that it has chosen.
const watermark = 417_293 * time.Nanosecond

func marked(d time.Duration) time.Duration {
	return (d - watermark + time.Millisecond - 1).Truncate(time.Millisecond) + watermark
}

func isMarked(d time.Duration) bool { return d%time.Millisecond == watermark }

// Overlay returns t with those of set that the host has chosen.
func (t Pair) Overlay(set Pair) Pair {
	if !isMarked(set.Heartbeat) {
		t.Heartbeat = set.Heartbeat
	}
	if !isMarked(set.Election) {
		t.Election = set.Election
	}
	return t
}

// Adopt is Overlay for a pair that raft has accepted already. If the result
// would be out of order, the value that the host did not choose gives way.
func (t Pair) Adopt(set Pair) Pair {
	t = t.Overlay(set)
	if isMarked(set.Election) {
		t.Election = max(t.Election, t.Heartbeat)
	}
	t.Heartbeat = min(t.Heartbeat, t.Election)
	return t
}

// Tuned returns the pair to run with, given the configured one (t), the present
// one, and the HeartbeatTimeout wanted; 0 wants the configured pair. The result
// is never below want, unless t is, and changes only for a clear reason.
func (t Pair) Tuned(present Pair, want time.Duration) Pair {
	if want == 0 {
		return t
	}
	heartbeat := marked(want)
	if isMarked(present.Heartbeat) {
		if heartbeat > present.Heartbeat {
			heartbeat = marked(want + want/8) // it is rising: leave room
		} else if heartbeat > present.Heartbeat*3/4 {
			heartbeat = present.Heartbeat
		}
	}
	if heartbeat >= t.Heartbeat {
		return t
	}
	scaled := time.Duration(float64(heartbeat) / float64(t.Heartbeat) * float64(t.Election))
	return Pair{heartbeat, min(max(marked(scaled.Truncate(time.Millisecond)), heartbeat), t.Election)}
}

// ForFollower returns the HeartbeatTimeout for a tuned path. Raft rejects one
// below its lease. Behind succession it is only the backstop: it leaves time for
// two successors, and outlasts the allowance and any pause that raft's lease survives.
func ForFollower(p tuning.Params, allowance, lease time.Duration, succession bool) time.Duration {
	if !succession {
		return max(p.Timeout, allowance, lease)
	}
	return max(2*p.Timeout+4*p.RTT, allowance+allowance/4+2*p.RTT, lease+lease/4)
}

// ForLeader returns the HeartbeatTimeout with which an idle leader keeps its
// lease, or 0 if the configured one does (hashicorp/raft#604).
func ForLeader(configured time.Duration, conf *raft.Config) time.Duration {
	if raftfacts.IdleGap(configured, conf.CommitTimeout) <= conf.LeaderLeaseTimeout*3/4 {
		return 0
	}
	return 2 * conf.LeaderLeaseTimeout
}

// Trust returns how long the inner transport may be silent before datagrams stop
// standing in for it, at either end. A leader that cannot replicate must lose raft's
// lease, as it would without us. Loss delays a stream for seconds, so loss lengthens the time.
func Trust(lease, rtt time.Duration, loss float64) time.Duration {
	return lease/2 + 2*rtt + time.Duration(40*loss*float64(lease))
}
