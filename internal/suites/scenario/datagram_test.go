package scenario

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// recordDatagrams returns the datagrams of the next second, once they have arrived.
func recordDatagrams(s *Sim) []simnet.Datagram {
	stop := s.Net.Record()
	time.Sleep(time.Second)
	defer time.Sleep(ms)
	return stop()
}

func totalDropped(s *Sim) (total uint64) {
	for _, n := range s.Nodes {
		total += n.Transport().Status().Counters.Dropped
	}
	return total
}

func TestBadDatagramsAreDroppedAndCounted(t *testing.T) {
	t.Parallel()
	var foreign []simnet.Datagram // of a cluster with the same names and another key
	otherKey := func(_ *node, cfg *dynatune.Config) { cfg.Keys = [][]byte{[]byte("the key of another cluster")} }
	var past []simnet.Datagram // of an earlier run with the same key
	for into, opts := range map[*[]simnet.Datagram]options{&foreign: {Plugin: otherKey}, &past: {}} {
		harness.Simulate(t, opts, func(s *Sim) {
			*into = recordDatagrams(s)
		})
	}

	for name, spoil := range map[string]func(*Sim, int, *simnet.Datagram){
		"truncated": func(s *Sim, _ int, d *simnet.Datagram) { d.Data = d.Data[:s.Rand.IntN(len(d.Data))] },
		"flipped":   func(s *Sim, _ int, d *simnet.Datagram) { d.Data[s.Rand.IntN(len(d.Data))] ^= 1 << s.Rand.IntN(8) },
		"padded":    func(s *Sim, _ int, d *simnet.Datagram) { d.Data = append(d.Data, make([]byte, 1+s.Rand.IntN(2000))...) },
		"reflected": func(_ *Sim, _ int, d *simnet.Datagram) { d.From, d.To = d.To, d.From },
		"replayed":  func(*Sim, int, *simnet.Datagram) {},
		"for another node": func(s *Sim, _ int, d *simnet.Datagram) {
			d.To = s.Nodes[slices.IndexFunc(s.Nodes, func(n *node) bool { return n.Socket() != d.From && n.Socket() != d.To })].Socket()
		},
		"signed with another key": func(_ *Sim, i int, d *simnet.Datagram) { *d = foreign[i%len(foreign)] },
		"from an earlier run":     func(_ *Sim, i int, d *simnet.Datagram) { *d = past[i%len(past)] },
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "replayed" || name == "flipped")
			harness.Trials(t, 3, options{}, func(s *Sim) {
				s.Busy()
				recorded := recordDatagrams(s)
				inject := func(i int) {
					d := recorded[i%len(recorded)]
					d.Data = slices.Clone(d.Data)
					spoil(s, i, &d)
					s.Net.Inject(d)
				}
				f := s.Follower()
				before, tuned := totalDropped(s), harness.View(f, s.Incumbent)
				logged := map[*node]int{}
				for _, n := range s.Nodes {
					logged[n] = len(n.Log())
				}
				const count = 1000
				for i := range count {
					inject(i)
					time.Sleep(ms)
				}
				// A datagram of an earlier run earns a welcome, which is dropped too.
				if got := totalDropped(s) - before; got < count || got > count && name != "from an earlier run" {
					s.Errorf("%d of %d were counted as dropped", got, count)
				}
				s.WantNoElection()
				if got := harness.View(f, s.Incumbent); got != tuned {
					s.Errorf("tuning moved from %+v to %+v", tuned, got)
				}
				for _, n := range s.Nodes {
					if len(n.Log()) > logged[n] {
						s.Errorf("%s logged %q", n.ID, n.Log())
					}
				}
				s.Go(ms, inject)
				s.WantFailoverWithin(60 * ms)
			})
		})
	}
}

func TestCopiesSentAheadOfEveryDatagramCauseNoElection(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		s.Net.Tap(func(d simnet.Datagram) bool {
			d.From = netip.MustParseAddrPort("10.9.9.9:1")
			s.Net.Inject(d)
			return true
		})
		time.Sleep(5 * time.Second)
		s.WantNoElection()
		if !s.Incumbent.Transport().HasLease() {
			s.Error("the answers do not reach the leader")
		}
	})
}

func TestAnswersFollowALeaderThatMoves(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		before := s.Incumbent.Socket()
		s.Incumbent.Host.SetNAT(40000)
		s.Net.Tap(func(d simnet.Datagram) bool { return d.To != before })
		time.Sleep(time.Second)
		s.WantNoElection()
		if !s.Incumbent.Transport().HasLease() {
			s.Error("the answers do not reach the leader")
		}
	})
}
