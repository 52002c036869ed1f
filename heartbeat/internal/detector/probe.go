package detector

import (
	"cmp"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// A heartbeat is overdue after Et divided by overdueShare, and no sooner than overdueBeats intervals.
	overdueShare, overdueBeats = 2, 2
	// A node sends at most probeBurst probes in a row, and then one in each probeEvery.
	// Each costs the leader a buffer, and a leader is often late for want of processor time.
	probeBurst, probeEvery = 10, 500 * time.Millisecond
	// A handshake gets this share of the round trip and this many deviations, and a slack for scheduling.
	handshakePercent, handshakeDeviations, handshakeSlack = 125, 2, 5 * time.Millisecond
	// A probe is given up after this many handshakes, or after Et.
	probeHandshakes = 4
)

// A Probe is a connection to be opened to the leader, and closed at once. The kernel
// answers it whether or not the process runs.
type Probe struct {
	// Timeout is when to give up.
	Timeout time.Duration
	run     uint64
	silence time.Time // when that began
	sent    time.Time
}

// A prober is what outlasts a silence.
type prober struct {
	spent time.Time // the limit on probes is whole again then
	// distrust is until when refusals count for nothing, since a live leader's probe was refused.
	distrust time.Time
	// refusedRun was refused at refusedAt, and has not been heard well after that. It is 0 if none was.
	refusedRun uint64
	refusedAt  time.Time
}

// Unjudged returns from when a datagram of a run would prove its refusal wrong, if one waits to be judged.
func (d *Detector) Unjudged(run uint64) (time.Time, bool) {
	return d.prober.refusedAt.Add(d.handshake() + TimerSlack), run == d.prober.refusedRun
}

// handshake returns how long a kernel that runs needs to answer.
func (d *Detector) handshake() time.Duration {
	return d.RTT()*handshakePercent/100 + handshakeDeviations*d.Params.Deviation + handshakeSlack
}

func (d *Detector) canProbe() bool { return d.Probes && d.Last.Addressed && d.Sharp() }

func (d *Detector) probing() bool { return d.canProbe() && d.Watched == Following && !d.Suspected }

func (d *Detector) probeAt() time.Time {
	s := &d.silence
	return instant.Max(s.Began.Add(s.excused+max(d.base/overdueShare, overdueBeats*d.Last.Interval)), s.nextProbe)
}

// probe returns the probe that is due, or zero.
func (d *Detector) probe(now time.Time) Probe {
	s := &d.silence
	if !d.probing() || now.Before(d.probeAt()) {
		return Probe{}
	}
	// The longer a silence has lasted, the less a little delay adds to it.
	s.nextProbe = now.Add(max(d.base, d.handshake(), now.Sub(cmp.Or(s.probed, now))))
	spent := instant.Max(d.prober.spent, now).Add(probeEvery)
	if spent.Sub(now) > probeBurst*probeEvery {
		return Probe{}
	}
	d.prober.spent, s.probed = spent, cmp.Or(s.probed, now)
	return Probe{max(probeHandshakes*d.handshake(), d.Timeout()), d.Last.Run, s.Began, now}
}

// Probed is the kernel's answer to a probe: it has accepted, or else refused.
func (d *Detector) Probed(p Probe, accepts bool, now time.Time) {
	if !accepts && d.prober.refusedRun != p.run {
		d.prober.refusedRun, d.prober.refusedAt = p.run, now
	}
	for _, s := range []*Silence{&d.silence, &d.lost, &d.lapse} {
		switch {
		case s.run != p.run || !s.Began.Equal(p.silence):
		case accepts && s.accepted.IsZero():
			s.accepted, s.handshake = now, now.Sub(p.sent)
			s.note(accepted)
		case !accepts && now.After(d.prober.distrust):
			s.refused = now
			s.note(refused)
		}
	}
	if d.silence.evidence == refused {
		d.judge(now)
	}
}
