package detector

import "time"

// Blame says whose fault a silence was, and so which one memory it feeds.
type Blame uint8

// The kinds of blame. A restart has none, since no heartbeat of the same run ends its silence.
const (
	Nobody   Blame = iota // the heartbeat was on time, or was lost as some are expected to be
	Network               // lengthens Et for five minutes
	ThisNode              // teaches nothing more than its oversleep has
	Pause                 // lengthens the wait for a pause, for a day
	Freeze                // lengthens the wait for a freeze, for a day
	Unknown               // a stall too short for the kernel to tell; it counts as a pause
)

const (
	// This node is to blame if it slept through the lateness divided by this.
	sleptShare = 4
	// The leader is to blame if its own clock shows a stall of the lateness divided by this.
	stalledShare = 2
	// An election was needless if the leader is back within this many configured time-outs, as stock raft may wait as long.
	needlessTimeouts = 2
)

// lateness is what is known of a silence once the leader is heard again.
type lateness struct {
	silence
	// late is how far the silence outlasted the leader's pace. stalled is how much of that
	// shows on the leader's own clock, and slept how long this node did not run.
	late, stalled, slept time.Duration
	// lossy says that lost datagrams or a stream's retransmission may explain the silence.
	lossy bool
	// deposed says that the silence has cost the leader its term.
	deposed bool
}

// classify returns who is to blame, and for how much time. stall is the kind that the kernel has shown.
func classify(l lateness, stall Blame) (Blame, time.Duration) {
	switch {
	case l.late <= 0:
		return Nobody, 0
	case l.slept > l.late/sleptShare:
		return ThisNode, l.late
	case stall == Pause && !l.lossy: // the heartbeat may have been stamped before the pause
		return Pause, l.late
	case l.stalled >= l.late/stalledShare:
		return stall, min(l.stalled, l.late)
	}
	return Network, l.late
}

// stall returns which kind of stall the probes of a silence point to.
func (d *Detector) stall(s silence, now time.Time) Blame {
	handshake := d.handshake()
	firewalled := !s.refused.IsZero() && now.Sub(s.refused) > handshake
	// A frozen host accepts too as it thaws, but its process is then heard at once.
	thawed := s.handshake > handshake && s.ended.Sub(s.accepted) <= handshake
	unanswered := !s.probed.IsZero() && s.ended.Sub(s.probed) > handshake && s.excuses == 0
	switch {
	case firewalled: // as good as no answer
		return Freeze
	case !s.accepted.IsZero() && !thawed:
		return Pause
	case !d.Probes || unanswered:
		return Freeze
	}
	return Unknown
}

// learn blames a silence, and feeds the one memory that goes with the blame.
func (d *Detector) learn(l lateness, now time.Time) Blame {
	blame, length := classify(l, d.stall(l.silence, now))
	if d.Limit == 0 && blame != Nobody && !l.deposed {
		blame, length = Network, l.late // no stall is allowed for
	}
	switch harmful := l.deposed || length >= d.Timeout(); blame {
	case Network:
		d.delayed(l, d.Timeout(), now)
	case Pause, Unknown:
		d.remember(pauses, length, harmful, l.deposed, now)
	case Freeze:
		d.remember(freezes, length, harmful, l.deposed, now)
	}
	return blame
}
