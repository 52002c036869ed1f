package peer

import (
	"net"
	"net/netip"
	"time"
)

const (
	// Datagrams that are not proven fresh earn at most one welcome in this time.
	welcomeEvery = 10 * time.Millisecond
	// A peer has moved once this many datagrams in a row, over more than a round trip, come only from elsewhere.
	movedAfter = 3
)

// An Address is that of a socket, or else the carrier. A real UDP socket reads and writes
// the IP form, which needs no allocation.
type Address struct {
	IP      netip.AddrPort
	Addr    net.Addr
	Carried bool
}

// AddressOf returns the address of a socket.
func AddressOf(addr net.Addr) Address {
	a := Address{Addr: addr}
	if udp, ok := addr.(*net.UDPAddr); ok {
		ip := udp.AddrPort()
		a.IP = netip.AddrPortFrom(ip.Addr().Unmap(), ip.Port())
	}
	return a
}

// Valid reports whether a datagram can be sent there.
func (a Address) Valid() bool { return a.Carried || a.Addr != nil || a.IP.IsValid() }

func (a Address) equal(b Address) bool {
	if a.IP.IsValid() || b.IP.IsValid() {
		return a.IP.Port() == b.IP.Port() && a.IP.Addr().Unmap() == b.IP.Addr().Unmap()
	}
	return a.String() == b.String()
}

func (a Address) String() string {
	switch {
	case a.Addr != nil:
		return a.Addr.String()
	case a.IP.IsValid():
		return a.IP.String()
	}
	return ""
}

// Addresses are where a peer is said to be, and where its datagrams come from.
type Addresses struct {
	resolved, source Address
	sourceSeq        uint64 // the newest from the source
	straySince       time.Time
	strays           int // datagrams since then that came from elsewhere
	// Welcomes to the resolved address have a ration of their own, so that copies from elsewhere cannot use it up.
	nextWelcome, nextStrayWelcome time.Time
}

// Resolve notes the result of a look-up, and reports whether it is news.
func (a *Addresses) Resolve(to Address) (changed bool) {
	if changed = !to.equal(a.resolved); changed {
		a.resolved = to
	}
	return changed
}

// Resolved reports whether a look-up has succeeded.
func (a *Addresses) Resolved() bool { return a.resolved.Valid() }

// Socket returns where datagrams to the peer go on UDP.
func (a *Addresses) Socket() Address {
	if a.Resolved() {
		return a.resolved
	}
	return a.source
}

// Source returns where its datagrams come from on UDP, and so where answers go.
func (a *Addresses) Source() Address { return a.source }

// Saw keeps track of where the peer is. first is false for a copy, or a datagram that was overtaken. Anyone
// on the path can send a copy ahead of a
// datagram, so the first to arrive proves nothing. The source changes only to the resolved
// address, or when the present source has fallen silent.
func (p *Peer) Saw(from Address, seq uint64, first bool, now time.Time) {
	a := &p.Addresses
	here := from.equal(a.source)
	if from.Carried || here && seq <= a.sourceSeq {
		return
	}
	if !here && first {
		if a.strays++; a.strays == 1 {
			a.straySince = now
		}
	}
	moved := first && a.strays >= movedAfter && now.Sub(a.straySince) > max(p.Latest(), welcomeEvery)
	recent := first || seq >= a.sourceSeq
	if here || recent && from.equal(a.resolved) || moved || !a.source.Valid() {
		a.source, a.sourceSeq, a.strays = from, seq, 0
	}
}

// TakeWelcome uses up the ration for a datagram that is not proven fresh, and reports whether there was any.
func (a *Addresses) TakeWelcome(from Address, now time.Time) bool {
	next := &a.nextStrayWelcome
	if from.Carried || from.equal(a.resolved) {
		next = &a.nextWelcome
	}
	if now.Before(*next) {
		return false
	}
	*next = now.Add(welcomeEvery)
	return true
}
