package office

import (
	"cmp"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/timeouts"
)

const (
	// Heartbeats on the inner transport keep at most this many calls in flight, however
	// long the path. The peer has no budget for more.
	maxInnerCalls = 12
	// An append or a heartbeat must leave within this share of the path's
	// maxGap; the rest is for jitter.
	coverPercent = 70
	// Where the round trip is over this share of the longest promise, only heartbeats on the inner transport earn one of use.
	farPercent = 75
	// A peer that has been silent on both sockets for this long is left to
	// raft's own heartbeats.
	abandonAfter = 2 * heartbeat.MaxPromise
)

// A new path.
const (
	// Until a follower names its time-out, maxGap is raft's lease over firstGapDivisor.
	// Raft allows no time-out below the lease.
	firstGapDivisor = 2
	// The first answer on UDP gets a round trip, the round trip over firstJitterDivisor
	// for jitter, and firstAnswerSlack for the schedulers at both ends.
	firstJitterDivisor = 4
	firstAnswerSlack   = 20 * time.Millisecond
)

// When an answer on UDP is overdue.
const (
	// UDP gets a round trip and this share of an interval, so that one lost datagram
	// is not enough to give up on UDP.
	overdueIntervalPercent = 250
	// Where heartbeats are frequent UDP gets longer: the lesser of these parts of the
	// follower's time-out and of raft's lease. The inner transport can still save both.
	overdueTimeoutDivisor = 2
	overdueLeaseDivisor   = 5
)

// The pace of heartbeats on the inner transport.
const (
	// maxGap is at least the promise over minGapDivisor, and at least minGap, so that
	// a promise which the round trip uses up does not cause a flood of calls.
	minGapDivisor = 8
	minGap        = 5 * time.Millisecond
	// There is room for baseInnerCalls in flight on the shortest path, and innerCallsPerGap
	// more for each maxGap in the round trip, since calls leave more often than once a maxGap.
	baseInnerCalls   = 3
	innerCallsPerGap = 2
	// A path that can send nothing now is looked at again after raft's lease over
	// recheckDivisor, well before the lease could end.
	recheckDivisor = 4
)

// While UDP works, an occasional heartbeat checks that the inner transport works too.
const (
	// The first check leaves after a silence of the trust over firstCheckDivisor, so that
	// its answer can come before the trust ends.
	firstCheckDivisor = 2
	// Further checks back off, since each may cost a connection. They are spaced by the
	// silence so far over checkBackOffDivisor: at least the trust over minCheckSpacingDivisor,
	// and at most maxCheckSpacing.
	checkBackOffDivisor    = 2
	minCheckSpacingDivisor = 4
	maxCheckSpacing        = 2 * time.Second
)

// A path is the leader's knowledge of its two ways to one follower, and decides
// when the inner one is needed. It is told the time and does no I/O.
type path struct {
	lease time.Duration // raft's LeaderLeaseTimeout

	rtt      time.Duration
	distance distance
	// maxGap is the longest time between two heartbeats for which
	// neither the follower's time-out nor its promise runs out.
	maxGap time.Duration

	udpSent time.Time // of the newest heartbeat answered on UDP
	overdue time.Time // from then on UDP is not relied on; zero if it never was
	loss    float64

	appendSent time.Time
	innerSent  time.Time // of the last heartbeat on the inner transport
	innerHeard time.Time // the last answer of any kind on the inner transport
	inFlight   int
	failing    bool // the last heartbeat on the inner transport failed
}

// newPath starts a path. If the peer has lately answered on UDP, in about rtt,
// UDP gets one round trip's credit; else the inner transport is due at once.
func newPath(now time.Time, lease time.Duration, reachable bool, rtt time.Duration) path {
	p := path{lease: lease, rtt: rtt, innerHeard: now, maxGap: lease / firstGapDivisor}
	if reachable {
		wait := rtt + rtt/firstJitterDivisor + firstAnswerSlack
		p.udpSent, p.overdue, p.maxGap = now, now.Add(wait), wait*100/coverPercent
	}
	return p
}

func (p *path) acked(ack heartbeat.Ack) {
	p.rtt, p.loss, p.udpSent = ack.RTT, ack.Loss, ack.Sent
	p.distance.add(ack.RTT, ack.Sent)
	grace := max(ack.Interval*overdueIntervalPercent/100, min(ack.Timeout/overdueTimeoutDivisor, p.lease/overdueLeaseDivisor))
	p.overdue = ack.Sent.Add(ack.RTT + grace)
	if ack.OK {
		p.promises(ack.Promise, ack.Timeout)
	}
}

func (p *path) promises(promise, timeout time.Duration) {
	if promise > 0 {
		p.maxGap = max(min(timeout, promise-p.rtt), promise/minGapDivisor, minGap)
	}
}

func (p *path) innerBegan(now time.Time) {
	p.innerSent = now
	p.inFlight++
}

func (p *path) innerEnded(sent, now time.Time, answered bool) {
	p.inFlight--
	p.failing = !answered
	if p.failing {
		return
	}
	p.innerHeard = now
	if !p.udpFresh(now) {
		p.rtt = now.Sub(sent)
		p.distance.add(p.rtt, sent)
	}
}

func (p *path) udpFresh(now time.Time) bool { return now.Before(p.overdue) }

func (p *path) trust() time.Duration { return timeouts.Trust(p.lease, p.rtt, p.loss) }

func (p *path) innerWorks(now time.Time) bool { return now.Sub(p.innerHeard) < p.trust() }

// udpServes reports whether raft's heartbeats may go over UDP alone.
func (p *path) udpServes(now time.Time) bool { return p.udpFresh(now) && p.innerWorks(now) }

// mayCall reports whether there is room for one more heartbeat on the inner
// transport. A peer that has stopped answering fills the room and gets no more. Nor
// does one that is busy, since each further call would cost it a new connection.
func (p *path) mayCall() bool {
	room := min(baseInnerCalls+int(innerCallsPerGap*cmp.Or(p.distance.value(), p.rtt)/p.maxGap), maxInnerCalls)
	return p.inFlight < room
}

// innerDue returns when the inner transport should next carry a heartbeat, if
// nothing happens. The caller asks again then.
//
// On a LAN acknowledgements come back soon enough to postpone that heartbeat for ever. Where
// the round trip is near the follower's time-out they cannot, so the inner transport
// fills the gaps between appends, in case UDP has just been cut.
func (p *path) innerDue(now time.Time) time.Time {
	due, fresh := now.Add(p.lease/recheckDivisor), p.udpFresh(now)
	if p.mayCall() && now.Sub(instant.Max(p.udpSent, p.innerHeard)) < abandonAfter {
		cover := p.maxGap * coverPercent / 100
		due = instant.Max(p.udpSent, p.innerSent).Add(cover)
		if fresh && p.rtt <= heartbeat.MaxPromise*farPercent/100 {
			// An append keeps the follower quiet, but earns no promise.
			due = instant.Max(due, instant.Min(p.appendSent.Add(cover), p.overdue))
		}
	}
	if fresh {
		// Tell a busy or idle inner transport from a blocked one.
		spacing := min(max(p.innerSent.Sub(p.innerHeard)/checkBackOffDivisor, p.trust()/minCheckSpacingDivisor), maxCheckSpacing)
		due = instant.Min(due, instant.Max(p.innerHeard.Add(p.trust()/firstCheckDivisor), p.innerSent.Add(spacing)))
	}
	return due
}
