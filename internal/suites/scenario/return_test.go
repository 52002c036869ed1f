package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func noPipelines(_ *node, conf *raft.NetworkTransportConfig) { conf.MaxRPCsInFlight = 1 }

// foreignPipelines hides the type of raft's pipelines, as a host's own transport does.
type foreignPipelines struct{ *raft.NetworkTransport }

func (f foreignPipelines) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := f.NetworkTransport.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	return struct{ raft.AppendPipeline }{inner}, nil
}

// hosts are the ways of running the plugin in which calls must follow the peer alike.
var hosts = map[string]options{
	"given keys":         {},
	"agreed keys":        {Plugin: keyless},
	"no pipelines":       {Network: noPipelines},
	"Consul's time-outs": {Raft: simcluster.Multiply(5)},
	"a pool of five":     {Network: func(_ *node, conf *raft.NetworkTransportConfig) { conf.MaxPool = 5 }},
	"other pipelines":    {Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport { return foreignPipelines{inner} }},
}

func TestRestartedFollowerCountsAtOnce(t *testing.T) {
	for host, opts := range hosts {
		for how, fail := range map[string]func(*node){"killed": (*node).Kill, "unpowered": (*node).Crash} {
			for _, down := range []time.Duration{time.Second, 30 * time.Second} {
				t.Run(fmt.Sprint(host, "/", how, "/", down), func(t *testing.T) {
					t.Parallel()
					harness.QuickOnlyIf(t, how == "unpowered" && down == time.Second)
					harness.WantOutages(t, 2, opts, 50*ms, func(s *Sim) { restartOneAndLoseTheOther(s, fail, down) })
				})
			}
		}
	}
}

// Raft's back-off is at its longest after a minute, whatever the transport's time-out.
func TestFollowerThatWasDownForLongCountsAtOnce(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	harness.Simulate(t, options{}, func(s *Sim) {
		restartOneAndLoseTheOther(s, (*node).Kill, 5*time.Minute)
		if took := s.Outage(); took > 50*ms {
			s.Errorf("the outage is %v", took)
		}
	})
}

func restartOneAndLoseTheOther(s *Sim, fail func(*node), down time.Duration) {
	first := s.Follower()
	fail(first)
	time.Sleep(down + s.Between(0, down/3))
	first.Restart()
	time.Sleep(200 * ms)
	s.Without(s.Incumbent, first)[0].Crash()
}

func TestReconnectedFollowerCountsAtOnce(t *testing.T) {
	for host, opts := range hosts {
		for _, cut := range []time.Duration{3500 * ms, 30 * time.Second} {
			t.Run(fmt.Sprint(host, "/", cut), func(t *testing.T) {
				t.Parallel()
				harness.QuickOnlyIf(t, host == "given keys" && cut < 5*time.Second)
				harness.WantOutages(t, 2, opts, 100*ms, func(s *Sim) {
					first := s.Follower()
					s.Net.Isolate(first.Host, simnet.Both)
					time.Sleep(cut + s.Between(0, cut/3))
					s.Net.HealAll()
					time.Sleep(500 * ms)
					s.Without(s.Incumbent, first)[0].Crash()
				})
			})
		}
	}
}

func TestNoCallWaitsOnAConnectionToAFormerRun(t *testing.T) {
	for host, opts := range hosts {
		t.Run(host, func(t *testing.T) {
			t.Parallel()
			harness.QuickOnlyIf(t, host == "agreed keys")
			harness.WantOutages(t, 3, opts, 50*ms, func(s *Sim) {
				s.Net.SetSilentEnds(true)
				s.Incumbent.Kill()
				time.Sleep(time.Second)
				s.Incumbent.Restart()
				time.Sleep(time.Second)
				s.Without(s.Incumbent, s.Settle(0))[0].Kill()
			})
		})
	}
}

// Stock raft loses its leader, and takes two or three seconds.
func TestConnectionsThatDieInSilenceAreReplaced(t *testing.T) {
	for host, opts := range hosts {
		for name, leaderToo := range map[string]bool{"under a leader": false, "before an election": true} {
			t.Run(host+"/"+name, func(t *testing.T) {
				t.Parallel()
				harness.QuickOnlyIf(t, host == "other pipelines")
				harness.WantOutages(t, 2, opts, 1200*ms, func(s *Sim) {
					for i, a := range s.Nodes {
						fault.DropStreams(s.Net, a.Host, s.Nodes[:i])
					}
					if leaderToo {
						s.Incumbent.Crash()
					}
				})
			})
		}
	}
}

func TestLeaderIsNotArmedWhileAFollowerStoresNothing(t *testing.T) {
	t.Parallel()
	for _, fail := range []func(*simcluster.Disk){(*simcluster.Disk).Hang, (*simcluster.Disk).Fail} {
		harness.Simulate(t, options{}, func(s *Sim) {
			s.Steady()
			armed, f := func() bool { return s.Incumbent.Transport().Status().Armed }, s.Follower()
			s.Eventually(time.Second, "the leader is armed", armed)
			fail(f.Disk)
			time.Sleep(time.Second)
			for range 100 {
				if time.Sleep(20 * ms); armed() {
					s.Fatal("the leader is armed, though the quorum that would remain lacks its entries")
				}
			}
			f.Disk.Repair()
			s.Eventually(5*time.Second, "the leader is armed again", armed)
		})
	}
}

// No append is on its way as the follower returns, so only raft's next one can show that the pipeline is dead.
func TestIdlePipelineIsReplacedAfterASilentRestart(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{}, func(s *Sim) {
		s.Net.SetSilentEnds(true)
		f := s.Follower()
		s.Dither()
		f.Kill()
		f.Restart()
		time.Sleep(time.Second)
		s.Without(s.Incumbent, f)[0].Kill()
		s.Must(s.Incumbent.Write("k", "v", 100*ms))
	})
}
