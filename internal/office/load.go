package office

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

const (
	// A request of heavy bytes may hold up the datagrams behind it on the carrier for longer than Et.
	heavy    = 16 << 10
	heavyFor = 10 * time.Second
	// A request of filling bytes may hold them up on the link itself: at 100 Mbit/s it takes 20 ms.
	// The followers are braced until the buffers on the way have had time to empty.
	filling    = 256 << 10
	fillingFor = 2 * time.Second
	// A request waits for the followers to be braced for at most raft's lease over
	// braceWaitDivisor, so that the wait cannot cost the lease.
	braceWaitDivisor = 4
)

// Load implements [guard.Steward]. The first large request waits, for a round trip, until a quorum has been told to expect delay.
func (g *Reign) Load(size int64) {
	if size < heavy || !g.office.g.On() {
		return
	}
	g.mu.Lock()
	carried, all := g.layer.Brace(heavyFor), size >= filling && g.layer.BraceAll(fillingFor)
	if carried || all {
		g.braced = g.layer.Mark()
		g.round.wanted = g.braced
		g.tendRound(time.Now())
	}
	mark := g.braced
	g.mu.Unlock()
	for limit := time.Now().Add(g.lease / braceWaitDivisor); mark > 0 && !g.Over() && time.Now().Before(limit); {
		braced, news := g.Confirmed(mark)
		if braced {
			return
		}
		select {
		case <-news:
		case <-wake.At(limit):
		}
	}
}
