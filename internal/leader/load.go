package leader

import (
	"io"
	"time"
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

// load is called before a request of the given size is sent. The first large request waits, for
// a round trip, until a quorum has been told to expect delay.
func (g *Reign) load(size int64) {
	if size < heavy || !g.cfg.On() {
		return
	}
	g.mu.Lock()
	if !g.over {
		carried, all := g.cfg.Layer.Brace(heavyFor), size >= filling && g.cfg.Layer.BraceAll(fillingFor)
		if carried || all {
			g.braced = g.rounds.join(g.cfg.Layer.Mark())
			g.tendRounds(time.Now())
		}
	}
	braced := g.braced
	g.mu.Unlock()
	if braced == nil {
		return
	}
	select {
	case <-braced:
	case <-time.After(g.cfg.Lease / braceWaitDivisor):
	case <-g.ctx.Done():
	}
}

// bulk is a snapshot's data, which keeps the followers braced for as long as it is read.
type bulk struct {
	io.Reader
	reign *Reign
}

func (b *bulk) Read(p []byte) (int, error) {
	b.reign.load(filling)
	return b.Reader.Read(p)
}
