package scenario

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func keyless(_ *node, cfg *dynatune.Config) { cfg.Keys = nil }

func wantPath(s *Sim, within time.Duration, want dynatune.Path, peer *node) {
	s.Helper()
	s.Eventually(within, fmt.Sprint(peer.ID, " is on ", want), func() bool { return harness.View(s.Leader(), peer).Path == want })
}

func TestFailoverIsAsFastWithoutKeys(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	for _, opts := range []options{{}, {Voters: 5, RTT: 100 * ms}} {
		var with, without harness.Durations
		harness.Trials(t, 30, opts, func(s *Sim) { with = append(with, s.Failover()) })
		opts.Plugin = keyless
		harness.Trials(t, 30, opts, func(s *Sim) { without = append(without, s.Failover()) })
		// Either is a constant and a part of one interval, a quarter of Et.
		if t.Logf("with keys: %v; without: %v", with, without); without.Max() > with.Min()+max(opts.RTT, 50*ms)/4+ms {
			t.Fail()
		}
	}
}

// A parcelTap sees the parcels that a node sends, and may lose their answers.
type parcelTap struct {
	*raft.NetworkTransport
	sent, lose *atomic.Int64
}

func (p parcelTap) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	_, content, _ := raftfacts.OpenParcel(req)
	parcel := len(content) > 1 // a shorter one only keeps a connection warm
	if parcel {
		p.sent.Add(1)
	}
	err := p.NetworkTransport.AppendEntries(id, target, req, resp)
	if parcel && p.lose.Add(-1) >= 0 {
		return fmt.Errorf("the answer from %s was lost", id)
	}
	return err
}

func TestKeysHealByThemselves(t *testing.T) {
	t.Parallel()
	var sent, lose atomic.Int64
	opts := options{NonVoters: 1, Plugin: keyless, Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport { return parcelTap{inner, &sent, &lose} }}
	for name, upset := range map[string]func(*Sim) *node{
		"a restart":                func(s *Sim) *node { s.Heir().Restart(); return s.Heir() },
		"a restart of a non-voter": func(s *Sim) *node { s.Nodes[3].Restart(); return s.Nodes[3] },
		"a loss of power":          func(s *Sim) *node { s.Heir().Crash(); time.Sleep(5 * time.Second); s.Heir().Restart(); return s.Heir() },
		"lost answers":             func(s *Sim) *node { lose.Store(10); s.Heir().Restart(); return s.Heir() },
		"a join": func(s *Sim) *node {
			joiner := s.Add()
			joiner.Start()
			s.Must(s.Incumbent.Raft().AddVoter(joiner.ID, joiner.Addr, 0, 0).Error())
			return joiner
		},
		"a reused address": func(s *Sim) *node {
			heir := s.Heir()
			stranger := s.Usurp(heir, false)
			time.Sleep(3 * time.Second)
			stranger.Stop()
			heir.Restart()
			return heir
		},
		"a switch off and on": func(s *Sim) *node {
			s.Must(s.Heir().Transport().SetMode(dynatune.ModeOff))
			time.Sleep(3 * time.Second)
			s.Must(s.Heir().Transport().SetMode(dynatune.ModeOn))
			return s.Heir()
		},
	} {
		t.Run(name, func(t *testing.T) {
			harness.QuickOnlyIf(t, name == "lost answers" || name == "a join")
			harness.Trials(t, 2, opts, func(s *Sim) {
				n := upset(s)
				time.Sleep(1200 * ms)
				wantPath(s, 0, dynatune.PathUDP, n)
				s.WantNoElection()
				time.Sleep(2 * time.Second)
				before := sent.Load()
				if time.Sleep(10 * time.Second); sent.Load() != before {
					s.Errorf("%d parcels while all is well", sent.Load()-before)
				}
				s.WantFailoverWithin(60 * ms)
			})
		})
	}
}

func TestGroupsWithEqualIDsDoNotBelieveEachOther(t *testing.T) {
	t.Parallel()
	var foreign []simnet.Datagram
	harness.Simulate(t, options{Plugin: keyless}, func(s *Sim) { foreign = recordDatagrams(s) })
	harness.Simulate(t, options{Plugin: keyless}, func(s *Sim) {
		before, answers := totalDropped(s), s.Net.Record()
		for _, d := range foreign {
			d.From = s.Add().Socket()
			s.Nodes = s.Nodes[:3]
			s.Net.Inject(d)
		}
		time.Sleep(ms)
		for _, d := range answers() {
			if d.To.Addr().As4()[3] > 3 {
				s.Fatal("a foreign datagram was answered")
			}
		}
		if got := totalDropped(s) - before; got != uint64(len(foreign)) || got < 100 {
			s.Errorf("%d of %d were dropped", got, len(foreign))
		}
	})
}

func TestServerWithKeysIsNotTalkedDown(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Plugin: keyless}, func(s *Sim) {
		s.Steady()
		keys, strict := [][]byte{simcluster.Key}, s.Heir()
		s.Must(strict.Transport().SetKeys(keys))
		for range 2 { // and once more after the others' greetings
			time.Sleep(5 * time.Second)
			wantPath(s, 0, dynatune.PathInner, strict)
			s.Followers()[1].Restart()
		}
		for _, n := range s.Nodes {
			s.Must(n.Transport().SetKeys(keys))
			time.Sleep(3 * time.Second)
		}
		s.WantNoElection()
		s.WantFailoverWithin(60 * ms)
	})
	harness.Simulate(t, options{Plugin: func(n *node, cfg *dynatune.Config) {
		if n.Index > 0 {
			cfg.Keys = nil
		}
	}}, func(s *Sim) {
		for _, n := range s.Nodes[1:] {
			if got := harness.View(s.Nodes[0], n).Path; got == dynatune.PathUDP || got == dynatune.PathCarrier {
				s.Errorf("it hears %s on %s", n.ID, got)
			}
		}
	})
}

func TestStockPeerSeesOnlyARareGreeting(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	var sent, lose atomic.Int64
	var log logbuf.Buffer
	harness.Simulate(t, options{
		Plugin: keyless, Prepare: func(n *node) { n.Stock = n.Index > 0 },
		Raft:    func(_ *node, conf *raft.Config) { conf.Logger = harness.LoggerTo(&log) },
		Network: func(_ *node, cfg *raft.NetworkTransportConfig) { cfg.Logger = harness.LoggerTo(&log) },
		Wrap:    func(_ *node, inner *raft.NetworkTransport) raft.Transport { return parcelTap{inner, &sent, &lose} },
	}, func(s *Sim) {
		before := len(log.Lines())
		time.Sleep(3 * time.Minute)
		s.WantNoElection()
		for _, line := range log.Lines()[before:] {
			if !strings.Contains(line, "accepted connection") {
				s.Errorf("raft logged %q", line)
			}
		}
		if n := sent.Load(); n < 2 || n > 2*5 {
			s.Errorf("%d parcels to two peers in three minutes", n)
		}
	})
}

func TestPriorityOrdersTheLine(t *testing.T) {
	t.Parallel()
	opts := options{Voters: 5, RTT: 40 * ms, Plugin: func(n *node, cfg *dynatune.Config) { cfg.Priority = n.Index - 1 }}
	harness.Trials(t, 10, opts, func(s *Sim) {
		// The least wanted is the nearest to all, and would else be first.
		followers := s.Followers()
		for _, n := range s.Without(followers[0]) {
			s.Net.SetLink(followers[0].Host, n.Host, simnet.Link{Delay: ms})
			s.Net.SetLink(n.Host, followers[0].Host, simnet.Link{Delay: ms})
		}
		time.Sleep(5 * time.Second)
		want := followers[3]
		switch s.Rand.IntN(3) {
		case 0:
			want.Crash()
			time.Sleep(time.Second)
			want = followers[2]
		case 1:
			want.Disk.Fail()
			s.Must(s.Incumbent.Write("k", "v", time.Second))
			time.Sleep(100 * ms)
			want = followers[2]
		}
		s.Incumbent.Crash()
		if election, took := s.Successor(); election.Node != want || election.Term != s.IncumbentTerm+1 || took > 200*ms {
			s.Errorf("%s won term %d after %v, want %s", election.Node.ID, election.Term, took, want.ID)
		}
	})
}

// The restarted voter is declined, and waits a minute. The other still takes it for heard.
func TestKeysHealWhenAPeerRestartedWhileThePluginWasOff(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 3, options{Plugin: keyless}, func(s *Sim) {
		off, restarted := s.Followers()[0], s.Followers()[1]
		s.Must(off.Transport().SetMode(dynatune.ModeOff))
		restarted.Restart()
		time.Sleep(100 * ms)
		s.Must(off.Transport().SetMode(dynatune.ModeOn))
		s.Eventually(1200*ms, "the followers have a key", func() bool { return harness.View(restarted, off).Path == dynatune.PathUDP })
	})
}
