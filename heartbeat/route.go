package heartbeat

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// A leader doubts UDP to a follower once its answers have been missing for this long.
	doubtAfter = 600 * time.Millisecond
	// In doubt, a hello on UDP gets at least this long before one takes the carrier.
	headStart = 250 * time.Millisecond
	// A leader that is braced names this pace, so that its followers wait four times as long.
	bracedPace = 125 * time.Millisecond
	// The carrier loses nothing, so a report is repeated on it only this often.
	carriedReports = slowReports
)

// A route is what a node knows of its two ways to a peer. An answer takes the way
// that its question came by, so each is proven by a round trip. UDP is the first
// choice, and is tried with each hello.
type route struct {
	udpUntil, carrierUntil time.Time // each is taken to work until then
	doubted                bool
	nextCarried            time.Time // a hello is due on the carrier; zero if none is

	report     wire.Message // the last one carried, as far as it says anything
	testimony  string
	nextReport time.Time
}

func (r *route) carried(now time.Time) bool {
	return !now.Before(r.udpUntil) && now.Before(r.carrierUntil)
}

// A reply is where the answer to a carried datagram goes. The node's lock guards it.
type reply struct {
	datagram []byte
	taken    bool
}

// Deliver gives the node a datagram that a peer's [Config.Carry] was given, or that
// its Deliver returned. It returns the answer, if there is one at once. The node's
// callbacks run on the caller's goroutine, and the datagram is not kept.
func (n *Node) Deliver(datagram []byte) (answer []byte) {
	r := new(reply)
	n.receive(datagram, endpoint{carried: true, reply: r})
	n.mu.Lock()
	defer n.mu.Unlock()
	r.taken = true
	return r.datagram
}

// proven notes a round trip by the way that from names.
func (n *Node) proven(l *link, from endpoint, now time.Time) {
	lasts := n.helloInterval()*9/4 + l.rtt
	if from.carried {
		l.route.carrierUntil = now.Add(lasts)
		return
	}
	if n.leading {
		lasts = min(lasts, max(doubtAfter, 3*l.lead.interval)+l.rtt)
	}
	l.route.udpUntil = now.Add(lasts)
}

func (n *Node) mayCarry() bool { return n.cfg.Carry != nil && n.mode == Active }

// way returns where heartbeats to a peer go.
func (n *Node) way(l *link, now time.Time) endpoint {
	if n.mayCarry() && l.route.carried(now) {
		return endpoint{carried: true}
	}
	return l.destination()
}

// greet sends a peer the hellos that are due, and returns when the next may be. Voters
// send them all the while; a leader sends a non-voter any only while UDP is in doubt.
func (n *Node) greet(l *link, regular bool, memories []byte, now time.Time) time.Time {
	r, next := &l.route, now.Add(time.Second)
	hello := func(to endpoint) { n.post(l, to, &wire.Message{Kind: wire.Hello, Payload: memories}, now) }
	doubted := n.mayCarry() && !now.Before(r.udpUntil)
	if doubted && !r.doubted {
		l.nextHello = now
	}
	if r.doubted = doubted; !doubted {
		r.nextCarried = time.Time{}
		if n.mayCarry() {
			next = r.udpUntil
		}
	}
	if !regular && !doubted {
		return next
	}
	switch to := n.way(l, now); {
	case now.Before(l.nextHello):
	case l.hellos.burst > 0:
		hello(to)
		if l.nextHello, l.hellos.burst = now.Add(burstPace), l.hellos.burst-1; to.carried {
			l.nextHello = l.nextHello.Add(l.rtt) // each in flight takes a connection
		}
	default:
		hello(l.destination())
		if l.nextHello = now.Add(n.helloInterval()); doubted {
			r.nextCarried = now.Add(min(max(2*l.rtt, headStart), n.helloInterval()/2))
		}
	}
	if !r.nextCarried.IsZero() && !now.Before(r.nextCarried) {
		hello(endpoint{carried: true})
		r.nextCarried = time.Time{}
	}
	if !r.nextCarried.IsZero() {
		next = instant.Min(next, r.nextCarried)
	}
	return instant.Min(next, l.nextHello)
}

// carryReport sends a report on the carrier too, if it is news or is due. More would
// use up the connections that the vote requests need.
func (n *Node) carryReport(l *link, m wire.Message, now time.Time) {
	r := &l.route
	news := m.Term != r.report.Term || (m.Flags^r.report.Flags)&^wire.ReportRepeat != 0 || string(m.Payload) != r.testimony
	if !n.way(l, now).carried || !news && now.Before(r.nextReport) {
		return
	}
	r.report, r.testimony, r.nextReport = wire.Message{Term: m.Term, Flags: m.Flags}, string(m.Payload), now.Add(carriedReports)
	m.TTL = reportLives * carriedReports
	n.post(l, endpoint{carried: true}, &m, now)
}

// Brace tells a leader that its host is about to fill the link, for up to d. The
// followers on the carrier are asked, from the next heartbeat on, to wait half a second
// for one. Brace reports whether that is news to any of them.
func (n *Node) Brace(d time.Duration) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	news := n.leading && !now.Before(n.lead.braced)
	n.lead.braced = now.Add(d)
	return news && slices.ContainsFunc(n.members, func(l *link) bool { return n.way(l, now).carried })
}

// BraceAll is [Node.Brace] for the followers on UDP too, for a transfer so large that datagrams
// will queue behind it on the link itself. Meanwhile a failover takes half a second.
func (n *Node) BraceAll(d time.Duration) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	news := n.leading && !now.Before(n.lead.allBraced)
	n.lead.allBraced = instant.Max(n.lead.allBraced, now.Add(d))
	return news
}

// SetPeerKey sets the key for the datagrams to and from one peer, which must have the
// same for this node, or with nil forgets it. It needs [Config.PeerKeys], and has no
// effect while there are Keys. There is room for twice [MaxPeers].
func (n *Node) SetPeerKey(id string, key []byte) error {
	if !n.cfg.PeerKeys {
		return configError("SetPeerKey needs Config.PeerKeys")
	}
	if err := n.keys.SetPeer(id, key, 2*MaxPeers); err != nil {
		return configError("%v", err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if l, now := n.links[id], time.Now(); l != nil && key != nil {
		l.nextHello, l.lead.next, n.nextTend = now, now, now
		n.kick()
	}
	return nil
}
