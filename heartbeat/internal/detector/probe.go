package detector

import (
	"cmp"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// A node sends at most probeBurst probes in a row, and then one in each probeEvery.
	// Each costs the leader a buffer, and a leader is often late for want of processor time.
	probeBurst = 10
	probeEvery = 500 * time.Millisecond
	// handshakeSlack covers the scheduling of a probe at both ends.
	handshakeSlack = 5 * time.Millisecond
)

// A Probe is a connection to be opened to the leader, and closed at once. The kernel
// answers that whether or not the process runs.
type Probe struct {
	// Timeout is when to give up.
	Timeout time.Duration
	session uint64
	silence uint64
	sent    time.Time
}

// probing is what the probes of one silence have shown.
type probing struct {
	first, next time.Time
	accepted    time.Time
	took        time.Duration // by the one that was accepted
	refused     time.Time
	// unasked says that the ration ran out. That takes many stalls, so this is
	// taken for one more.
	unasked bool
}

// A prober is what outlasts a silence.
type prober struct {
	spent time.Time // the ration is full again then
	// slowest is how long a handshake with a paused leader has lately taken.
	slowest time.Duration
	// Refusals count for nothing until then, since a live leader's was refused.
	distrust time.Time
	// refusal is the first that has not been judged. It outlasts the silence and the
	// term, since the leader's first datagram may come too soon to prove it wrong.
	refusal refusal
}

// A refusal says when the kernel refused a probe of one run of a leader.
type refusal struct {
	session uint64 // 0 if there is none
	at      time.Time
}

// handshake returns how long a kernel that runs needs to answer.
func (d *Detector) handshake() time.Duration {
	return max(d.RTT()*5/4+2*d.params.Deviation+handshakeSlack, min(2*d.prober.slowest, d.Timeout()))
}

// probeAt returns when the next probe of this silence is due, if any is.
func (d *Detector) probeAt() (time.Time, bool) {
	s := &d.silence
	overdue := s.began.Add(s.excused + max(d.base/2, 2*d.interval))
	return instant.Max(overdue, s.next), d.Probes && d.addressed && d.state == following && d.Sharp() && !d.Suspected()
}

// Probe returns a probe if one is due. Its outcome goes to Probed, unless there is none.
func (d *Detector) Probe(now time.Time) (Probe, bool) {
	s := &d.silence
	if at, ok := d.probeAt(); !ok || now.Before(at) {
		return Probe{}, false
	}
	// The longer a silence has lasted, the less a little delay adds to it.
	s.next = now.Add(max(d.base, d.handshake(), now.Sub(cmp.Or(s.first, now))))
	spent := instant.Max(d.prober.spent, now).Add(probeEvery)
	if spent.Sub(now) > probeBurst*probeEvery {
		s.unasked = s.unasked || s.first.IsZero()
		return Probe{}, false
	}
	if d.prober.spent = spent; s.first.IsZero() {
		s.first = now
	}
	return Probe{max(4*d.handshake(), d.Timeout()), d.session, s.serial, now}, true
}

// Probed records that the kernel has accepted a probe, or refused it.
func (d *Detector) Probed(p Probe, accepted bool, now time.Time) {
	if !accepted && d.prober.refusal.session != p.session {
		d.prober.refusal = refusal{p.session, now}
	}
	for _, s := range []*silence{&d.silence, &d.former.silence} {
		switch {
		case s.serial != p.silence:
		case accepted && s.accepted.IsZero():
			s.accepted, s.took = now, now.Sub(p.sent)
		case !accepted && now.After(d.prober.distrust):
			s.refused = now
		}
	}
	if !d.silence.refused.IsZero() {
		d.suspect(Refused, now)
	}
}

// outlived reports whether a datagram that arrives now was sent after a refusal at the
// given time. One that comes sooner may be a dead leader's last.
func (d *Detector) outlived(refused, now time.Time) bool { return now.Sub(refused) > d.handshake() }

// Unjudged returns from when a datagram of the given run would prove a refusal wrong.
// It reports false if no refusal of that run waits to be judged.
func (d *Detector) Unjudged(session uint64) (time.Time, bool) {
	r := d.prober.refusal
	return r.at.Add(d.handshake() + TimerSlack), r.session == session
}

// blame returns the memory that a silence belongs in, now that the leader has proved
// alive. It reports false if the kernel had no time to say.
func (d *Detector) blame(s *silence, ended, now time.Time) (kind int, ok bool) {
	handshake := d.handshake()
	switch {
	case !s.refused.IsZero() && d.outlived(s.refused, now):
		return freezes, true
	// A frozen host accepts too as it thaws, but its process is then heard at once.
	case !s.accepted.IsZero() && (s.took <= handshake || ended.Sub(s.accepted) > handshake):
		d.prober.slowest = max(s.took, d.prober.slowest*3/4)
		return pauses, true
	case !d.Probes || !s.first.IsZero() && ended.Sub(s.first) > handshake && s.excuses == 0:
		return freezes, true
	}
	return pauses, false
}
