package detector

import "time"

const (
	// This node is to blame if it slept through the lateness divided by this.
	sleptShare = 4
	// The leader is to blame if its own clock shows a stall of the lateness divided by this.
	stalledShare = 2
	// An election was needless if the leader is back within this many configured time-outs, as stock raft may wait as long.
	needlessTimeouts = 2
	// mostSent keeps a peer's numbers from overflowing a product.
	mostSent = 1 << 20
)

// learn blames one party for the longest silence before b, and feeds the one memory that goes with it.
func (d *Detector) learn(b Beat, now time.Time) {
	s, sent := d.longest, int(min(b.ID-d.Last.ID, mostSent))
	// A leader slows down for a follower that does not answer.
	stalled := b.Sent - d.Last.Sent - time.Duration(sent)*max(d.Last.Interval, min(b.Interval, d.configured))
	// Up to K in a row are expected to go missing. A longer run is a burst, which K does not cover.
	burst := sent > d.Params.K
	if burst {
		sent = 1
	}
	late := s.length() - time.Duration(sent)*d.Last.Interval
	switch kind, paused := d.stall(s, now); {
	case late <= 0:
	case d.slept > late/sleptShare: // this node, which has learned from its oversleep
	case paused && !burst && !b.Streamed: // the heartbeat may have been stamped before the pause
		d.remember(pauses, late, late >= d.Timeout(), false, now)
	case stalled >= late/stalledShare:
		stalled = min(stalled, late)
		d.remember(kind, stalled, stalled >= d.Timeout(), false, now)
	default:
		d.delayed(late, s.length(), d.Timeout(), now)
	}
}

// stall returns which memory a stall of the leader's belongs in, and whether its kernel has shown a pause.
// One that is too short for the kernel to tell counts as a pause, since that never slows the replacement of a lost host.
func (d *Detector) stall(s Silence, now time.Time) (kind int, paused bool) {
	handshake := d.handshake()
	firewalled := !s.refused.IsZero() && now.Sub(s.refused) > handshake
	// A frozen host accepts too as it thaws, but its process is then heard at once.
	thawed := s.handshake > handshake && s.Ended.Sub(s.accepted) <= handshake
	unanswered := !s.probed.IsZero() && s.Ended.Sub(s.probed) > handshake && s.excuses == 0
	paused = !s.accepted.IsZero() && !thawed && !firewalled
	if !paused && (firewalled || unanswered || !d.Probes) {
		return freezes, false
	}
	return pauses, paused
}
