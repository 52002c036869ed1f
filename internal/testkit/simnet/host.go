package simnet

import (
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"
)

const firstEphemeralPort = 49152

// Host is a machine with one address that runs one process.
type Host struct {
	net *Network
	ip  netip.Addr

	paths     map[*Host]*path
	isolated  Proto // what is cut to and from hosts that do not exist yet
	sockets   map[uint64]endpoint
	packets   map[uint16]*packetConn
	listeners map[uint16]*listener
	nextPort  uint16
	natPort   uint16        // 0 without NAT
	resumed   chan struct{} // nil unless paused; closed when the pause ends
	lateness  time.Duration
	bandwidth int           // in bytes a second; 0 for no limit
	busyUntil time.Duration // of the queue of what it sends
	frozen    bool
	thawing   []func() // packets that have arrived since
	down      bool
	crashes   uint64 // a stream from before the latest crash is forgotten
	traffic   Traffic
}

// Traffic counts what a host's process sent and what reached its sockets. Bytes
// are payload; handshakes, acknowledgements and retransmissions do not count.
type Traffic struct {
	DatagramsSent, DatagramsReceived                   uint64
	DatagramBytesSent, DatagramBytesReceived           uint64
	StreamWrites, StreamBytesSent, StreamBytesReceived uint64
	Dials                                              uint64
}

func newHost(n *Network, ip netip.Addr) *Host {
	return &Host{
		net:       n,
		ip:        ip,
		paths:     make(map[*Host]*path),
		sockets:   make(map[uint64]endpoint),
		packets:   make(map[uint16]*packetConn),
		listeners: make(map[uint16]*listener),
	}
}

// IP returns the host's address.
func (h *Host) IP() netip.Addr { return h.ip }

// Traffic returns the host's counters. A crash does not reset them.
func (h *Host) Traffic() Traffic {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	return h.traffic
}

// Connections counts the streams that the process has open, or is dialing. Those
// that it has not accepted yet do not count.
func (h *Host) Connections() (open int) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	for _, s := range h.sockets {
		if _, ok := s.(*conn); ok {
			open++
		}
	}
	return open
}

func (h *Host) dropStreamsTo(other *Host) {
	for _, s := range h.sockets {
		if c, ok := s.(*conn); ok && c.peer != nil && c.peer.host == other {
			c.dropped, c.peer.dropped = true, true
		}
	}
}

// Pause freezes the process and leaves its kernel running. Every Read, ReadFrom,
// Write, WriteTo, Accept and Dial blocks until Resume, whatever its deadline,
// and so do those already blocked. Data still arrives, handshakes complete, and
// what was written goes out. Close works as ever. A crashed host cannot be paused.
func (h *Host) Pause() {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	if !h.paused() && !h.down && !h.net.closed {
		h.resumed = make(chan struct{})
	}
}

// Freeze is Pause for the kernel too, as when a virtual machine is stopped. Packets
// wait for it until Resume, and no handshake completes.
func (h *Host) Freeze() {
	h.Pause()
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.frozen = h.paused()
}

func (h *Host) whenThawed(arrive func()) {
	if !h.frozen {
		arrive()
	} else if len(h.thawing) < receiveQueue {
		h.thawing = append(h.thawing, arrive)
	}
}

// Resume ends a pause. Calls whose deadline has passed meanwhile time out.
func (h *Host) Resume() {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.resume()
}

// AwaitResume blocks while the host is paused, so that a fake disk can freeze with it.
func (h *Host) AwaitResume() {
	h.net.mu.Lock()
	resumed := h.resumed
	h.net.mu.Unlock()
	if resumed != nil {
		<-resumed
	}
}

// SetLateness makes the process short of CPU: each timer that asks, through
// package sched, fires that much late.
func (h *Host) SetLateness(d time.Duration) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.lateness = d
}

// SetBandwidth makes all that the host sends, on either protocol, wait in one queue
// that empties at so many bytes a second. Each stream keeps a window of data in it.
func (h *Host) SetBandwidth(bytesPerSecond int) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.bandwidth = bytesPerSecond
}

// queue returns how long a packet takes to leave.
func (h *Host) queue(size int) time.Duration {
	if h.bandwidth == 0 {
		return 0
	}
	const headers = 60
	now := h.net.now()
	h.busyUntil = max(h.busyUntil, now) + time.Duration(size+headers)*time.Second/time.Duration(h.bandwidth)
	return h.busyUntil - now
}

// backlog returns how long the queue takes to empty.
func (h *Host) backlog() time.Duration { return max(0, h.busyUntil-h.net.now()) }

// Crash cuts the power: sockets close, unsent data is lost, and peers hear
// nothing more. It ends a pause. Dial, Listen and ListenPacket fail until Boot.
func (h *Host) Crash() {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.crash()
}

// Boot brings a crashed host up with no sockets. It answers data on old streams
// with a reset.
func (h *Host) Boot() {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.down = false
}

// Kill ends the process as SIGKILL does: the kernel closes its sockets, and peers
// are told. It ends a pause. The host stays up and can open new sockets.
func (h *Host) Kill() {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.kill()
}

// SetNAT makes the host's datagrams appear to come from port, and lets datagrams
// to port reach its packet socket (the lowest, if it has several). The real port
// stays reachable. Zero turns NAT off. It panics if port is out of range.
func (h *Host) SetNAT(port int) {
	if err := checkPort(port); err != nil {
		panic(fmt.Sprintf("simnet: SetNAT: %v", err))
	}
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.natPort = uint16(port)
}

func (h *Host) paused() bool { return h.resumed != nil }

func (h *Host) resume() {
	if !h.paused() {
		return
	}
	close(h.resumed)
	h.resumed, h.frozen = nil, false
	for _, arrive := range h.thawing {
		h.net.at(h.net.now(), arrive)
	}
	h.thawing = nil
	for _, s := range h.sockets {
		s.wake()
	}
}

func (h *Host) crash() {
	h.down = true
	h.crashes++
	h.kill()
}

func (h *Host) kill() {
	// Closing draws from the random streams, so map order would defeat the seed.
	for _, id := range slices.Sorted(maps.Keys(h.sockets)) {
		h.sockets[id].shut()
	}
	h.resume()
}

// usable returns why the host cannot open a socket, or nil.
func (h *Host) usable() error {
	switch {
	case h.net.closed:
		return net.ErrClosed
	case h.down:
		return syscall.ENETDOWN
	}
	return nil
}

func checkPort(port int) error {
	if port < 0 || port > math.MaxUint16 {
		return fmt.Errorf("port %d is not in 0 to %d", port, math.MaxUint16)
	}
	return nil
}

// bind returns the address for a new socket, with a port that is not in taken.
// Port 0 picks one.
func bind[S endpoint](h *Host, taken map[uint16]S, port int) (netip.AddrPort, error) {
	if err := h.usable(); err != nil {
		return netip.AddrPort{}, err
	}
	if err := checkPort(port); err != nil {
		return netip.AddrPort{}, err
	}
	for range math.MaxUint16 - firstEphemeralPort + 1 {
		p := uint16(port)
		if port == 0 {
			p = max(h.nextPort, firstEphemeralPort)
			h.nextPort = p + 1
		}
		if _, used := taken[p]; !used {
			return netip.AddrPortFrom(h.ip, p), nil
		}
		if port != 0 {
			break
		}
	}
	return netip.AddrPort{}, fmt.Errorf("%s port %d: %w", h.ip, port, syscall.EADDRINUSE)
}
