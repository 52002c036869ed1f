// Package timeouts chooses raft's two reloadable time-outs, and tells the plugin's
// choices from the host's. It is pure. Every pair that it returns is one that raft
// accepts, if those that it was given were.
package timeouts

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// Each change of the time-outs is a reload of raft, so they change seldom.
const (
	// A rising time-out may rise further, so it gets one part in headroomDivisor on top.
	headroomDivisor = 8
	// A time-out is lowered only to this share of the present one, or less.
	lowerAtPercent = 75
)

// An idle leader must hear from its followers within raft's lease.
const (
	// The gap between idle requests may take this share of the lease. The rest is for the answer.
	idleGapPercent = 75
	// With a HeartbeatTimeout of this many leases, the gap is two fifths of the lease at most.
	leaderTimeoutLeases = 2
)

// The parts of [Trust].
const (
	// On a clean path the trust is raft's lease over trustLeaseDivisor, and trustTrips round
	// trips: one for a handshake and one for the call.
	trustLeaseDivisor = 2
	trustTrips        = 2
	// Loss delays a stream for seconds, as TCP backs off. The trust grows by the loss rate
	// times this many leases: two leases at 5% loss.
	trustLeasesPerLoss = 40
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

// Every tuned time-out ends in this many nanoseconds past the millisecond. The mark
// tells a tuned value that the host writes back, however old, from a value that the host chose.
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
			heartbeat = marked(want + want/headroomDivisor)
		} else if heartbeat > present.Heartbeat*lowerAtPercent/100 {
			heartbeat = present.Heartbeat
		}
	}
	if heartbeat >= t.Heartbeat {
		return t
	}
	scaled := time.Duration(float64(heartbeat) / float64(t.Heartbeat) * float64(t.Election))
	return Pair{heartbeat, min(max(marked(scaled.Truncate(time.Millisecond)), heartbeat), t.Election)}
}

// ForLeader returns the HeartbeatTimeout with which an idle leader keeps its
// lease, or 0 if the configured one does (hashicorp/raft#604).
func ForLeader(configured time.Duration, conf *raft.Config) time.Duration {
	if raftfacts.IdleGap(configured, conf.CommitTimeout) <= conf.LeaderLeaseTimeout*idleGapPercent/100 {
		return 0
	}
	return leaderTimeoutLeases * conf.LeaderLeaseTimeout
}

// Trust returns how long the inner transport may be silent before datagrams stop
// standing in for it, at either end. A leader that cannot replicate must lose raft's
// lease, as it would without us.
func Trust(lease, rtt time.Duration, loss float64) time.Duration {
	return lease/trustLeaseDivisor + trustTrips*rtt + time.Duration(trustLeasesPerLoss*loss*float64(lease))
}
