package peer

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// A round trip proves a way for two hellos and a quarter, so one hello may be lost.
	provenPercent = 225
	// A leader doubts UDP sooner: once answers have been missing for doubtAfter, and for doubtBeats heartbeats.
	doubtAfter, doubtBeats = 600 * time.Millisecond, 3
	// In doubt, a hello on UDP gets headStart, and headStartTrips round trips, before one takes the carrier.
	headStart, headStartTrips = 250 * time.Millisecond, 2
	// A peer that has never answered on UDP may have none, and the group may be waiting for it.
	firstHeadStart = 25 * time.Millisecond
	// So many hellos prove and time a new run, at this pace.
	burstHellos, burstPace = 16, 5 * time.Millisecond
)

// A Route is what a node knows of its two ways to a peer. An answer takes the way that its
// question came by, so a round trip proves a way. UDP is the first choice, and each hello tries it.
type Route struct {
	udpUntil, carrierUntil time.Time // each is taken to work until then
	doubted                bool
	nextHello              time.Time
	nextCarried            time.Time // a hello is due on the carrier, if UDP is in doubt by then
	burst                  int       // how many more hellos follow in quick succession
}

// Carried reports whether the carrier works, and UDP does not.
func (r *Route) Carried(now time.Time) bool {
	return !now.Before(r.udpUntil) && now.Before(r.carrierUntil)
}

func (r *Route) headStart() time.Duration {
	if r.udpUntil.IsZero() {
		return firstHeadStart
	}
	return headStart
}

// HelloBy brings the next hello forward.
func (r *Route) HelloBy(t time.Time) { r.nextHello = instant.Min(r.nextHello, t) }

// Prove notes a round trip by one of the ways.
func (p *Peer) Prove(carried, leading bool, helloInterval time.Duration, now time.Time) {
	lasts := helloInterval*provenPercent/100 + p.Latest
	switch {
	case carried:
		p.carrierUntil = now.Add(lasts)
	case leading:
		p.udpUntil = now.Add(min(lasts, max(doubtAfter, doubtBeats*p.Pace.interval)+p.Latest))
	default:
		p.udpUntil = now.Add(lasts)
	}
}

// Hellos says on which ways a hello leaves now, and when the next may be due.
type Hellos struct {
	UDP, Carrier bool
	Next         time.Time
}

// Greet takes the hellos that are due. UDP is never in doubt unless there is a carrier.
func (p *Peer) Greet(carrier bool, interval time.Duration, now time.Time) (h Hellos) {
	doubted := carrier && !now.Before(p.udpUntil)
	if doubted && !p.doubted {
		p.nextHello = now
	}
	p.doubted = doubted
	switch {
	case now.Before(p.nextHello):
	case p.burst > 0 && carrier && p.Carried(now): // each hello in flight there takes a connection
		h.Carrier, p.burst, p.nextHello = true, p.burst-1, now.Add(burstPace+p.Latest)
	case p.burst > 0:
		h.UDP, p.burst, p.nextHello = true, p.burst-1, now.Add(burstPace)
	default:
		h.UDP, p.nextHello = true, now.Add(interval)
		p.nextCarried = now.Add(min(max(headStartTrips*p.Latest, p.headStart()), interval/2))
	}
	if doubted && !now.Before(p.nextCarried) {
		h.Carrier, p.nextCarried = true, now.Add(interval)
	}
	h.Next = p.nextHello
	if doubted {
		h.Next = instant.Min(h.Next, p.nextCarried)
	} else if carrier {
		h.Next = instant.Min(h.Next, p.udpUntil)
	}
	return h
}
