// Package peer is what a node knows of one other: by which way its datagrams go,
// whether it answers, and how long a round trip takes. All of that is only advice.
//
// Three windows say whether a peer is alive:
//   - [Peer.Answering]: it has answered within three hellos. Any node may ask that.
//   - [Pace.Live]: it has answered this leader's heartbeats within two of its time-outs.
//   - [Route.Carried]: within two hellos it has answered on the carrier, and not on UDP.
//
// The package has no clock or socket, and its caller serializes the calls.
package peer

import "time"

// A peer answers unless this many hellos in a row have had no answer, which allows for two lost ones.
const missedHellos = 3

// A Peer is that knowledge. The zero value is ready.
type Peer struct {
	Route
	RoundTrip
	// Pace is in use while this node leads.
	Pace Pace
}

// Restart notes a new run of the peer. Hellos follow, which let it prove this node's run too, and time the path.
func (p *Peer) Restart() { p.Route, p.hello = Route{burst: burstHellos}, 0 }

// Answering reports whether the path works in both directions, given the interval between hellos.
func (p *Peer) Answering(helloInterval time.Duration, now time.Time) bool {
	return !p.answered.IsZero() && now.Sub(p.answered) < missedHellos*helloInterval+p.Latest
}

// Readdress forgets that the peer has answered, since it has been given another address.
func (p *Peer) Readdress() { p.answered = time.Time{} }
