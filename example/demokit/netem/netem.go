// Package netem is a user-space proxy that makes loopback behave like a slow
// and lossy network, for TCP and UDP on one port. It needs no privileges.
//
// Put one proxy in front of each node, and let the node advertise the proxy's
// address: all traffic between two nodes then crosses exactly one proxy.
package netem

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"time"
)

// A Link describes the network to imitate.
type Link struct {
	// RTT is added to each round trip, half in each direction.
	RTT time.Duration
	// Loss is the share of packets lost in each direction, from 0 to below 1.
	// A datagram is dropped. A piece of a TCP stream arrives late, as after a
	// retransmission, and holds up all behind it.
	Loss float64
}

// minRTO is what Linux adds to the RTT, at least, before it retransmits.
const minRTO = 200 * time.Millisecond

func (l Link) lost() bool { return rand.Float64() < l.Loss }

// streamDelay returns how long a piece of a stream takes, given which of its
// transmissions are lost.
func (l Link) streamDelay(lost func() bool) time.Duration {
	delay := l.RTT / 2
	for rto := l.RTT + minRTO; lost(); rto = min(2*rto, 2*time.Minute) {
		delay += rto
	}
	return delay
}

// MeanStreamRTT returns how long a round trip over TCP takes on average, with its
// retransmissions. It is meant for a Loss below one half.
func (l Link) MeanStreamRTT() time.Duration {
	// The nth retransmission has the chance Loss^n, and waits twice as long as the last.
	return l.RTT + time.Duration(2*float64(l.RTT+minRTO)*l.Loss/(1-2*l.Loss))
}

// A Proxy relays TCP and UDP to one target.
type Proxy struct {
	link   Link
	target string
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
}

// Listen relays from addr, which must be free for TCP and UDP, to target.
func Listen(addr, target string, link Link) (*Proxy, error) {
	if link.RTT < 0 || !(link.Loss >= 0 && link.Loss < 1) {
		return nil, fmt.Errorf("netem: want RTT >= 0 and 0 <= Loss < 1, got %+v", link)
	}
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("netem: %w", err)
	}
	udp, err := net.ListenPacket("udp", addr)
	if err != nil {
		tcp.Close()
		return nil, fmt.Errorf("netem: %w", err)
	}
	p := &Proxy{link: link, target: target}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.wg.Go(func() { p.serveTCP(tcp) })
	p.wg.Go(func() { p.serveUDP(udp) })
	p.wg.Go(func() {
		<-p.ctx.Done()
		tcp.Close()
		udp.Close()
	})
	return p, nil
}

// Close drops what is in flight and closes every socket.
func (p *Proxy) Close() {
	p.cancel()
	p.wg.Wait()
}

// A packet is data on its way.
type packet struct {
	due  time.Time
	data []byte
}

// queueLen bounds the packets in flight in one direction of one flow.
const queueLen = 1024

// sleepUntil reports whether t came before the end of ctx.
func sleepUntil(ctx context.Context, t time.Time) bool {
	select {
	case <-time.After(time.Until(t)):
		return true
	case <-ctx.Done():
		return false
	}
}
