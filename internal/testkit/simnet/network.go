// Package simnet is a seeded simulated network for tests that run in a
// testing/synctest bubble. It carries datagrams and TCP-like streams between
// hosts, over links that delay, lose, duplicate, reorder and cut.
//
// Create, use and close a Network inside one bubble. It runs one goroutine,
// and its calls block only in ways that synctest sees as durable.
//
// The seed fixes the fate of the nth packet of each protocol in each direction,
// whatever other links carry. It cannot fix the order in which goroutines that
// run at the same virtual instant send.
//
// Congestion control and fast retransmission are not modelled.
package simnet

import (
	"fmt"
	"net/netip"
	"sync"
	"time"
)

// Network is a set of hosts and the links between them. It is safe for
// concurrent use.
type Network struct {
	seed    uint64
	start   time.Time
	done    chan struct{} // closed by Close
	stopped chan struct{} // closed when run has returned

	// mu guards all mutable state of the network, its hosts and their sockets.
	// Unexported methods expect it to be held, unless they say otherwise.
	mu     sync.Mutex
	closed bool
	hosts  map[netip.Addr]*Host
	link   Link // for paths that do not exist yet
	tap    func(Datagram) bool
	events eventQueue
	timer  *time.Timer // due no later than the first event
	lastID uint64      // orders events and sockets

	silentEnds bool
}

// New returns a network with no hosts and perfect links. The caller must Close it.
func New(seed uint64) *Network {
	n := &Network{
		seed:    seed,
		start:   time.Now(),
		done:    make(chan struct{}),
		stopped: make(chan struct{}),
		hosts:   make(map[netip.Addr]*Host),
		timer:   time.NewTimer(0),
	}
	go n.run()
	return n
}

// Host returns the host with the given address, and creates it on first use.
// It panics if ip is not an IPv4 or IPv6 literal.
func (n *Network) Host(ip string) *Host {
	addr, err := netip.ParseAddr(ip)
	if err != nil {
		panic(fmt.Sprintf("simnet: a host needs an IP literal: %v", err))
	}
	addr = addr.Unmap()

	n.mu.Lock()
	defer n.mu.Unlock()
	if h := n.hosts[addr]; h != nil {
		return h
	}
	h := newHost(n, addr)
	for _, other := range n.hosts {
		if other.isolated != 0 {
			cutBothWays(h, other, other.isolated)
		}
	}
	n.hosts[addr] = h
	return h
}

// SetLinks sets the link between every two hosts, future ones too, and discards
// what SetLink set. Cuts stay. A host's link to itself is perfect unless SetLink
// changes it. SetLinks panics if a field of l is out of range.
func (n *Network) SetLinks(l Link) {
	l.mustBeValid()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.link = l
	for _, from := range n.hosts {
		for to, p := range from.paths {
			p.link = n.defaultLink(from, to)
		}
	}
}

func (n *Network) defaultLink(from, to *Host) Link {
	if from == to {
		return Link{}
	}
	return n.link
}

// SetLink sets the link in one direction. It panics if a field of l is out of range.
func (n *Network) SetLink(from, to *Host, l Link) {
	l.mustBeValid()
	n.mu.Lock()
	defer n.mu.Unlock()
	from.pathTo(to).link = l
}

// Cut drops what is sent in one direction from now on. Packets in flight still arrive.
func (n *Network) Cut(from, to *Host, p Proto) {
	n.mu.Lock()
	defer n.mu.Unlock()
	from.pathTo(to).cut |= p
}

// Heal ends a cut in one direction, whether Cut or Isolate made it.
func (n *Network) Heal(from, to *Host, p Proto) {
	n.mu.Lock()
	defer n.mu.Unlock()
	from.pathTo(to).cut &^= p
}

// Isolate cuts both directions between h and every other host, future ones too.
func (n *Network) Isolate(h *Host, p Proto) {
	n.mu.Lock()
	defer n.mu.Unlock()
	h.isolated |= p
	for _, other := range n.hosts {
		if other != h {
			cutBothWays(h, other, p)
		}
	}
}

func cutBothWays(a, b *Host, p Proto) {
	a.pathTo(b).cut |= p
	b.pathTo(a).cut |= p
}

// HealAll ends every cut.
func (n *Network) HealAll() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, h := range n.hosts {
		h.isolated = 0
		for _, p := range h.paths {
			p.cut = 0
		}
	}
}

// DropStreams kills every stream that is open between two hosts, as a NAT does that
// loses its table. Neither end hears anything more on them. New streams work.
func (n *Network) DropStreams(a, b *Host) {
	n.mu.Lock()
	defer n.mu.Unlock()
	a.dropStreamsTo(b)
	b.dropStreamsTo(a)
}

// DropBusiestStream is DropStreams for the one live stream on which from has sent the most segments.
func (n *Network) DropBusiestStream(from, to *Host) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var busiest *conn
	for _, s := range from.sockets {
		c, ok := s.(*conn)
		live := ok && c.peer != nil && c.peer.host == to && !c.dropped && !c.closed
		if live && (busiest == nil || c.lastSeq > busiest.lastSeq) {
			busiest = c
		}
	}
	busiest.dropped, busiest.peer.dropped = true, true
}

// SetSilentEnds keeps the FIN and the reset of every established stream from
// arriving, as with raft over a message bus. A dial is still refused.
func (n *Network) SetSilentEnds(silent bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.silentEnds = silent
}

// Tap shows f each datagram as it is sent, before cuts and loss apply, and drops
// those for which f returns false. It runs on the sender's goroutine with no lock
// held, and may keep Data. A nil f removes the tap.
func (n *Network) Tap(f func(Datagram) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tap = f
}

// Record taps the network, and returns a function that removes the tap and gives
// the datagrams sent meanwhile.
func (n *Network) Record() (stop func() []Datagram) {
	var seen []Datagram
	n.Tap(func(d Datagram) bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		seen = append(seen, d)
		return true
	})
	return func() []Datagram {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.tap = nil
		return seen[:len(seen):len(seen)]
	}
}

// Close closes every socket and stream, fails pending dials and releases paused
// calls. It may be called more than once.
func (n *Network) Close() {
	n.mu.Lock()
	if !n.closed {
		n.closed = true
		for _, h := range n.hosts {
			h.crash()
		}
		n.events = nil
		n.timer.Stop()
		close(n.done)
	}
	n.mu.Unlock()
	<-n.stopped
}

func (n *Network) nextID() uint64 {
	n.lastID++
	return n.lastID
}
