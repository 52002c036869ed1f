package heartbeat

import (
	"cmp"
	"net"
	"net/netip"
	"time"
)

// Datagrams that are not proven fresh earn at most one welcome in this time.
const welcomeEvery = 10 * time.Millisecond

// An endpoint is where a datagram comes from or goes to: a socket, or else the carrier.
// An answer goes where its question came from.
type endpoint struct {
	addr    net.Addr
	ip      netip.AddrPort // the form that a direct socket reads and writes, which needs no allocation
	carried bool
	reply   *reply // the call on the carrier that waits for the answer, if any does
}

var carrier = endpoint{carried: true}

func endpointOf(addr net.Addr) endpoint {
	e := endpoint{addr: addr}
	if udp, ok := addr.(*net.UDPAddr); ok {
		e.ip = udp.AddrPort()
	}
	return e
}

func (e endpoint) String() string {
	switch {
	case e.addr != nil:
		return e.addr.String()
	case e.ip.IsValid():
		return e.ip.String()
	}
	return ""
}

// addresses are where a peer is said to be, and where its last fresh datagram on UDP came from.
type addresses struct {
	resolved, source endpoint
	// Welcomes to the resolved address have a ration of their own, so that replays from elsewhere cannot use it up.
	nextWelcome, nextStrayWelcome time.Time
}

// socket returns where questions to the peer go on UDP.
func (a *addresses) socket() endpoint { return cmp.Or(a.resolved, a.source) }

// takeWelcome uses up the ration for a datagram that is not proven fresh, and reports whether there was any.
func (a *addresses) takeWelcome(from endpoint, now time.Time) bool {
	next := &a.nextStrayWelcome
	if from.carried || from.String() == a.resolved.String() {
		next = &a.nextWelcome
	}
	if now.Before(*next) {
		return false
	}
	*next = now.Add(welcomeEvery)
	return true
}
