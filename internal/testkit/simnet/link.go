package simnet

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"time"
)

// Proto is a set of protocols.
type Proto uint8

// The protocols that a cut can apply to.
const (
	UDP Proto = 1 << iota
	TCP
	// Dials is only the handshakes of new streams. It is no part of Both.
	Dials
	Both = UDP | TCP
)

// Link describes one direction between two hosts. The zero value is instant and
// loses nothing.
type Link struct {
	// Each packet takes Delay plus a uniform draw from [0, Jitter). Without
	// jitter packets keep their order, even across a drop in Delay.
	Delay, Jitter time.Duration
	// Loss is the chance that a datagram or segment is lost.
	Loss float64
	// Duplicate is the chance that a datagram arrives twice.
	Duplicate float64
	// Reorder is the chance that a datagram is held back until a later one has
	// overtaken it, or for 250 ms if none does.
	Reorder float64
	// Burst, if above 1, is the mean length of a run of losses (the Gilbert
	// model). The overall rate is still Loss.
	Burst int
	// MaxSegment, if set, is the most bytes that a TCP segment may hold. Larger ones are
	// lost in silence, as on a path whose MTU is set wrong.
	MaxSegment int
}

func (l Link) mustBeValid() {
	chance := func(p float64) bool { return p >= 0 && p <= 1 }
	if l.Delay < 0 || l.Jitter < 0 || l.Burst < 0 {
		panic(fmt.Sprintf("simnet: Delay, Jitter and Burst must not be negative: %+v", l))
	}
	if !chance(l.Loss) || !chance(l.Duplicate) || !chance(l.Reorder) {
		panic(fmt.Sprintf("simnet: Loss, Duplicate and Reorder must lie in [0, 1]: %+v", l))
	}
}

func (l Link) meanDelay() time.Duration { return l.Delay + l.Jitter/2 }

// path is the state of one direction between two hosts.
type path struct {
	net      *Network
	link     Link
	cut      Proto
	udp, tcp dice          // apart, so that stream traffic cannot change a datagram's fate
	tail     time.Duration // when the last packet sent without jitter arrives
	held     []func()      // deliver the datagrams that wait to be overtaken
}

func (h *Host) pathTo(to *Host) *path {
	p := h.paths[to]
	if p == nil {
		p = &path{
			net:  h.net,
			link: h.net.defaultLink(h, to),
			udp:  newDice(h, to, UDP),
			tcp:  newDice(h, to, TCP),
		}
		h.paths[to] = p
	}
	return p
}

// arrival returns when a packet sent now arrives.
func (p *path) arrival(d *dice) time.Duration {
	t := p.net.now() + p.link.Delay
	if p.link.Jitter > 0 {
		return t + time.Duration(d.rand.Int64N(int64(p.link.Jitter)))
	}
	p.tail = max(p.tail, t)
	return p.tail
}

// dice is the random stream of one protocol on one path.
type dice struct {
	rand    *rand.Rand
	inBurst bool // the last packet was lost
}

func newDice(from, to *Host, p Proto) dice {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %s %s %d", from.net.seed, from.ip, to.ip, p))
	src := rand.NewPCG(binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:]))
	return dice{rand: rand.New(src)}
}

func (d *dice) roll(p float64) bool { return p > 0 && d.rand.Float64() < p }

func (d *dice) lose(l Link) bool {
	p := l.Loss
	if l.Burst > 1 && p > 0 && p < 1 {
		// The chain loses enter/(enter+leave) of all packets. Where runs of
		// Burst are too short to reach Loss, they grow.
		odds := p / (1 - p)
		leave := min(1/float64(l.Burst), 1/odds)
		if d.inBurst {
			p = 1 - leave
		} else {
			p = leave * odds
		}
	}
	d.inBurst = d.roll(p)
	return d.inBurst
}
