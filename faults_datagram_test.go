package dynatune_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simnet"
)

// record returns a function that gives the datagrams sent since.
func (s *sim) record() func() []simnet.Datagram {
	var mu sync.Mutex
	var seen []simnet.Datagram
	s.Net.Tap(func(d simnet.Datagram) bool {
		mu.Lock()
		defer mu.Unlock()
		seen = append(seen, d)
		return true
	})
	return func() []simnet.Datagram {
		s.Net.Tap(nil)
		time.Sleep(ms) // until they have arrived
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(seen)
	}
}

func (s *sim) dropped() (total uint64) {
	for _, n := range s.Nodes {
		total += n.Transport().Status().Counters.Dropped
	}
	return total
}

func TestFault16BadDatagrams(t *testing.T) {
	t.Parallel()
	var foreign []simnet.Datagram // of a cluster with the same names and another key
	otherKey := func(_ *node, cfg *dynatune.Config) { cfg.Keys = [][]byte{[]byte("the key of another cluster")} }
	var past []simnet.Datagram // of an earlier run with the same key
	for into, opts := range map[*[]simnet.Datagram]options{&foreign: {Plugin: otherKey}, &past: {}} {
		simulate(t, opts, func(s *sim) {
			stop := s.record()
			time.Sleep(time.Second)
			*into = stop()
		})
	}

	for name, spoil := range map[string]func(*sim, int, *simnet.Datagram){
		"truncated": func(s *sim, _ int, d *simnet.Datagram) { d.Data = d.Data[:s.rand.IntN(len(d.Data))] },
		"flipped":   func(s *sim, _ int, d *simnet.Datagram) { d.Data[s.rand.IntN(len(d.Data))] ^= 1 << s.rand.IntN(8) },
		"padded":    func(s *sim, _ int, d *simnet.Datagram) { d.Data = append(d.Data, make([]byte, 1+s.rand.IntN(2000))...) },
		"reflected": func(_ *sim, _ int, d *simnet.Datagram) { d.From, d.To = d.To, d.From },
		"replayed":  func(*sim, int, *simnet.Datagram) {},
		"for another node": func(s *sim, _ int, d *simnet.Datagram) {
			d.To = s.Nodes[slices.IndexFunc(s.Nodes, func(n *node) bool { return n.Socket() != d.From && n.Socket() != d.To })].Socket()
		},
		"signed with another key": func(_ *sim, i int, d *simnet.Datagram) { *d = foreign[i%len(foreign)] },
		"from an earlier run":     func(_ *sim, i int, d *simnet.Datagram) { *d = past[i%len(past)] },
	} {
		t.Run(name, func(t *testing.T) {
			quickOnlyIf(t, name == "replayed" || name == "flipped")
			trials(t, 3, options{}, func(s *sim) {
				s.busy()
				stop := s.record()
				time.Sleep(time.Second)
				recorded := stop()
				inject := func(i int) {
					d := recorded[i%len(recorded)]
					d.Data = slices.Clone(d.Data)
					spoil(s, i, &d)
					s.Net.Inject(d)
				}
				f := s.follower()
				before, tuned := s.dropped(), view(f, s.leader)
				const count = 1000
				for i := range count {
					inject(i)
					time.Sleep(ms)
				}
				// A datagram of an earlier run earns a welcome, which is dropped too.
				if got := s.dropped() - before; got < count || got > count && name != "from an earlier run" {
					s.Errorf("%d of %d were counted as dropped", got, count)
				}
				s.wantNoElection()
				if got := view(f, s.leader); got != tuned {
					s.Errorf("tuning moved from %+v to %+v", tuned, got)
				}
				for _, n := range s.Nodes {
					if len(n.Log()) > 0 {
						s.Errorf("%s logged %q", n.ID, n.Log())
					}
				}
				s.Go(ms, inject)
				s.wantFailoverWithin(60 * ms)
			})
		})
	}
}
