package scenario

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// wantAtMostThriceStock compares the counts that measure takes with the plugin and without.
func wantAtMostThriceStock(t *testing.T, opts options, measure func(*Sim) []int) {
	t.Helper()
	var counts [2][]int
	for i, stock := range []bool{false, true} {
		opts.Stock = stock
		harness.Simulate(t, opts, func(s *Sim) {
			s.WriteEvery(500 * ms)
			counts[i] = measure(s)
		})
	}
	t.Logf("plugin: %v; stock: %v", counts[0], counts[1])
	for i := range counts[0] {
		if counts[0][i] > 3*counts[1][i] {
			t.Errorf("count %d is %d, and stock's %d", i, counts[0][i], counts[1][i])
		}
	}
}

func TestConnectionsDoNotPileUpBehindAHungDisk(t *testing.T) {
	for _, stockFollower := range []bool{false, true} {
		t.Run(fmt.Sprint("stock follower ", stockFollower), func(t *testing.T) {
			t.Parallel()
			harness.NeedsFullRun(t)
			wantAtMostThriceStock(t, options{Voters: 5, Plugin: keyless}, func(s *Sim) (open []int) {
				f := s.Follower()
				f.Stock = f.Stock || stockFollower
				f.Restart()
				time.Sleep(5 * time.Second)
				f.Disk.Hang()
				for _, more := range []time.Duration{5 * time.Minute, 5 * time.Minute} {
					time.Sleep(more)
					open = append(open, f.Host.Connections())
				}
				return open
			})
		})
	}
}

func TestDeadPeerIsDialedLittleMoreThanByStock(t *testing.T) {
	for how, fail := range map[string]func(*node){"killed": (*node).Kill, "unpowered": (*node).Crash} {
		for _, multiplier := range []float64{1, 5} {
			t.Run(fmt.Sprint(how, "/", multiplier), func(t *testing.T) {
				t.Parallel()
				harness.QuickOnlyIf(t, how == "killed" && multiplier == 1)
				wantAtMostThriceStock(t, options{Voters: 5, Plugin: keyless, Raft: simcluster.Multiply(multiplier)}, func(s *Sim) []int {
					dials := func() (sum int) {
						for _, n := range s.Nodes {
							sum += int(n.Host.Traffic().Dials)
						}
						return sum
					}
					fail(s.Follower())
					time.Sleep(30 * time.Second)
					before := dials()
					time.Sleep(time.Minute)
					return []int{dials() - before}
				})
			})
		}
	}
}

func TestShutdownWaitsForNoAbsentPeer(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{Voters: 5, Plugin: keyless}, func(s *Sim) {
		s.Steady()
		absent := s.Follower()
		absent.Crash()
		time.Sleep(s.Between(time.Second, 25*time.Second))
		for _, n := range []*node{s.Without(s.Incumbent, absent)[0], s.Incumbent} {
			began := time.Now()
			if n.Stop(); time.Since(began) > 10*ms {
				s.Errorf("the shutdown of %s took %v", n.ID, time.Since(began))
			}
		}
	})
}

func TestCleanStopLogsNoError(t *testing.T) {
	t.Parallel()
	for seed := range uint64(10) {
		var logs [3]logbuf.Buffer
		opts := options{Seed: seed, Raft: func(n *node, conf *raft.Config) { conf.Logger = harness.LoggerTo(&logs[n.Index]) }}
		harness.Simulate(t, opts, func(s *Sim) {
			s.Steady()
			s.Go(ms, func(int) { s.Incumbent.Raft().VerifyLeader() })
			s.Dither()
			log := &logs[s.Incumbent.Index]
			before := len(log.Lines())
			s.Incumbent.Stop()
			for _, line := range log.Lines()[before:] {
				if strings.Contains(line, "[ERROR]") || strings.Contains(line, "[WARN]") {
					s.Error(line)
				}
			}
		})
		if harness.Quick() {
			return
		}
	}
}

// commitReader reads the leader's commit index below the plugin, as rqlite's transport does.
type commitReader struct {
	*raft.NetworkTransport
	requests       chan raft.RPC
	falls, skipped *atomic.Int64
}

func (c commitReader) Consumer() <-chan raft.RPC { return c.requests }

func (c commitReader) read(done <-chan struct{}) {
	var index uint64
	for {
		select {
		case <-done:
			return
		case rpc := <-c.NetworkTransport.Consumer():
			if req, ok := rpc.Command.(*raft.AppendEntriesRequest); ok && dynatune.IsPluginRequest(req) {
				c.skipped.Add(1)
			} else if ok {
				if req.LeaderCommitIndex < index {
					c.falls.Add(1)
				}
				index = req.LeaderCommitIndex
			}
			select {
			case c.requests <- rpc:
			case <-done:
				return
			}
		}
	}
}

func TestHostBelowThePluginCanTellItsRequests(t *testing.T) {
	t.Parallel()
	var falls, skipped atomic.Int64
	var done chan struct{}
	harness.Simulate(t, options{Plugin: keyless, Wrap: func(_ *node, inner *raft.NetworkTransport) raft.Transport {
		if done == nil {
			done = make(chan struct{})
		}
		c := commitReader{inner, make(chan raft.RPC), &falls, &skipped}
		go c.read(done)
		return c
	}}, func(s *Sim) {
		defer close(done)
		s.Steady()
		s.Follower().Restart()
		time.Sleep(25 * time.Second)
	})
	if falls.Load() > 0 || skipped.Load() == 0 {
		t.Errorf("the index fell %d times, and %d requests were skipped", falls.Load(), skipped.Load())
	}
}

func TestLeaderThatNeverBeginsIsReplacedNoLaterThanWithStock(t *testing.T) {
	for name, c := range map[string]struct {
		stallTimeout, block time.Duration
		replaced            bool
	}{
		"for good": {0, time.Minute, true}, "with StallTimeout off": {-1, time.Minute, true}, "briefly": {0, 900 * ms, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var notify []chan bool
			harness.Simulate(t, options{
				Plugin: func(_ *node, cfg *dynatune.Config) { cfg.StallTimeout = c.stallTimeout },
				Raft: func(n *node, conf *raft.Config) {
					if len(notify) == n.Index {
						notify = append(notify, make(chan bool, 8))
					}
					conf.NotifyCh = notify[n.Index]
				},
			}, func(s *Sim) {
				heir := s.Heir()
				for len(notify[heir.Index]) < cap(notify[heir.Index]) {
					notify[heir.Index] <- false
				}
				unblock := time.AfterFunc(c.block, func() { <-notify[heir.Index] })
				defer unblock.Stop()
				s.Must(s.Incumbent.Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
				// Stock raft's followers look for silence after one to two time-outs.
				if took := s.Outage(); took > 1200*ms || (s.Leader() != heir) != c.replaced {
					s.Errorf("%s leads after %v", s.Leader().ID, took)
				} else {
					s.Log(took)
				}
			})
		})
	}
}
