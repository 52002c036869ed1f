package dynatune

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

// timeouts are raft's two reloadable time-outs.
type timeouts struct{ heartbeat, election time.Duration }

func timeoutsOf(rc raft.ReloadableConfig) timeouts {
	return timeouts{rc.HeartbeatTimeout, rc.ElectionTimeout}
}

func (t timeouts) into(rc raft.ReloadableConfig) raft.ReloadableConfig {
	rc.HeartbeatTimeout, rc.ElectionTimeout = t.heartbeat, t.election
	return rc
}

// Every tuned time-out ends in this many nanoseconds past the millisecond. That
// tells one that the host writes back, however old, from one that it has chosen.
const watermark = 417_293 * time.Nanosecond

func marked(d time.Duration) time.Duration {
	return (d - watermark + time.Millisecond - 1).Truncate(time.Millisecond) + watermark
}

func isMarked(d time.Duration) bool { return d%time.Millisecond == watermark }

// overlay returns t with those of set that the host has chosen.
func (t timeouts) overlay(set timeouts) timeouts {
	if !isMarked(set.heartbeat) {
		t.heartbeat = set.heartbeat
	}
	if !isMarked(set.election) {
		t.election = set.election
	}
	return t
}

// adopt is overlay for a pair that raft has accepted already. If the result
// would be out of order, the value that the host did not choose gives way.
func (t timeouts) adopt(set timeouts) timeouts {
	t = t.overlay(set)
	if isMarked(set.election) {
		t.election = max(t.election, t.heartbeat)
	}
	t.heartbeat = min(t.heartbeat, t.election)
	return t
}

// tuned returns the pair to run with, given the configured one (t), the present
// one, and the HeartbeatTimeout wanted; 0 wants the configured pair. The result
// is never below want, unless t is, and changes only for a clear reason.
func (t timeouts) tuned(present timeouts, want time.Duration) timeouts {
	if want == 0 {
		return t
	}
	heartbeat := marked(want)
	if isMarked(present.heartbeat) {
		if heartbeat > present.heartbeat {
			heartbeat = marked(want + want/8) // it is rising: leave room
		} else if heartbeat > present.heartbeat*3/4 {
			heartbeat = present.heartbeat
		}
	}
	if heartbeat >= t.heartbeat {
		return t
	}
	scaled := time.Duration(float64(heartbeat) / float64(t.heartbeat) * float64(t.election))
	return timeouts{heartbeat, min(max(marked(scaled.Truncate(time.Millisecond)), heartbeat), t.election)}
}

// raftTimeout returns the HeartbeatTimeout for a tuned path. Raft rejects one
// below its lease. Behind succession it is only the backstop: it leaves time for
// two successors, and outlasts any pause that the leader's lease survives.
func raftTimeout(p tuning.Params, lease time.Duration, succession bool) time.Duration {
	if !succession {
		return max(p.Timeout, lease)
	}
	return max(2*p.Timeout+4*p.RTT, lease+lease/4)
}

// leaderTimeout returns the HeartbeatTimeout with which an idle leader keeps its
// lease, or 0 if the configured one does (hashicorp/raft#604). Raft waits up to a
// fifth of it between heartbeats, and up to twice CommitTimeout between appends.
func leaderTimeout(configured time.Duration, conf *raft.Config) time.Duration {
	if min(configured/5, 2*conf.CommitTimeout) <= conf.LeaderLeaseTimeout*3/4 {
		return 0
	}
	return 2 * conf.LeaderLeaseTimeout
}
