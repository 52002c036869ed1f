package scenario

import (
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// A thinLink carries 150 KB/s to one server. Large appends share it, and delay small calls by 400 ms.
type thinLink struct {
	to           atomic.Pointer[raft.ServerID]
	active, sent atomic.Int64
}

type overThinLink struct {
	*raft.NetworkTransport
	link *thinLink
}

func (o overThinLink) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if to, left := o.link.to.Load(), raftfacts.Size(req); to != nil && *to == id && left > 64<<10 {
		o.link.sent.Add(1)
		o.link.active.Add(1)
		defer o.link.active.Add(-1)
		for began := time.Now(); left > 0 && o.link.to.Load() != nil; left -= 1500 / o.link.active.Load() {
			if time.Sleep(10 * ms); time.Since(began) > simcluster.IOTimeout {
				return os.ErrDeadlineExceeded
			}
		}
	} else if to != nil && *to == id && o.link.active.Load() > 0 {
		time.Sleep(400 * ms)
	}
	return o.NetworkTransport.AppendEntries(id, target, req, resp)
}

func TestLargeAppendCrossesAThinLinkAsWithStock(t *testing.T) {
	for name, stock := range map[string]bool{"stock": true, "plugin": false} {
		t.Run(name, func(t *testing.T) {
			var link thinLink
			wrap := func(_ *node, inner *raft.NetworkTransport) raft.Transport { return overThinLink{inner, &link} }
			harness.Simulate(t, options{Stock: stock, Network: noPipelines, Wrap: wrap}, func(s *Sim) {
				f, began := s.Follower(), time.Now()
				link.to.Store(&f.ID)
				defer func() {
					s.Logf("%v, %d copies", time.Since(began), link.sent.Load())
					link.to.Store(nil)
					time.Sleep(time.Second)
				}()
				s.Must(s.Incumbent.Write("k", string(make([]byte, 1<<20)), time.Second))
				awaitCaughtUp(s, f, 12*time.Second)
			})
		})
	}
}
