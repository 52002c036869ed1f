package scenario

import (
	"flag"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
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
	harness.Long(t)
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
			plugin, stock := harness.Versus(t, 12, options{
				Plugin: func(_ *node, cfg *dynatune.Config) { cfg.StallTimeout = c.stallTimeout },
				Raft: func(n *node, conf *raft.Config) {
					notify = append(notify[:n.Index], make(chan bool, 8))
					conf.NotifyCh = notify[n.Index]
				},
			}, func(s *Sim) time.Duration {
				heir := s.Heir()
				for len(notify[heir.Index]) < cap(notify[heir.Index]) {
					notify[heir.Index] <- false
				}
				unblock := time.AfterFunc(c.block, func() { <-notify[heir.Index] })
				defer unblock.Stop()
				s.Must(s.Incumbent.Raft().LeadershipTransferToServer(heir.ID, heir.Addr).Error())
				took := s.Outage()
				if (s.Leader() != heir) != c.replaced {
					s.Errorf("%s leads after %v", s.Leader().ID, took)
				}
				return took
			})
			// Both wait for raft's timers, each of which is random within a second.
			if !harness.Quick() && plugin.Mean() > stock.Mean()+500*ms {
				t.Fail()
			}
		})
	}
}

var growth = flag.Int("growth", 12, "the number of elections, and of joins and removals, over which nothing may grow")

// A footprint is the goroutines, and the live heap by the code that allocated it.
type footprint struct{ goroutines, plugin, history, raft, raftLog, harness int }

// account returns the part of f that is charged for an allocation, or nil. It goes by the
// innermost caller that is not a library's, so it sees through the standard library.
func (f *footprint) account(stack []uintptr) *int {
	const module = "github.com/raftdynatune/raft-dynatune"
	frames := runtime.CallersFrames(stack)
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		has := func(prefix string) bool { return strings.HasPrefix(frame.Function, prefix) }
		switch {
		case has(module + "/internal/testkit/"), has(module + "/internal/suites/scenario"):
			return &f.harness
		case has(module + "/internal/observe.(*Journal)"):
			return &f.history
		case has(module):
			return &f.plugin
		case has("github.com/hashicorp/raft.(*Inmem"):
			return &f.raftLog
		case has("github.com/hashicorp/raft."):
			return &f.raft
		}
	}
	return nil
}

// weigh settles the cluster and compacts the logs, and then takes the footprint.
func weigh(s *Sim) footprint {
	s.Incumbent, s.IncumbentTerm = s.Settle(time.Second), s.Term()
	s.Must(s.Incumbent.Write("key", "value", time.Minute))
	// Calls that an election has cut off, and their connections, last until they time out.
	time.Sleep(25 * time.Second)
	for _, n := range s.Nodes {
		s.Must(n.Raft().Snapshot().Error())
	}
	// Pools empty over two collections, and the profile lags by one.
	for range 3 {
		runtime.GC()
	}
	f := footprint{goroutines: runtime.NumGoroutine()}
	var records []runtime.MemProfileRecord
	n, ok := 0, false
	for !ok {
		records = make([]runtime.MemProfileRecord, n+100)
		n, ok = runtime.MemProfile(records, false)
	}
	for _, record := range records[:n] {
		if account := f.account(record.Stack()); account != nil {
			*account += int(record.InUseBytes())
		}
	}
	return f
}

// depose cuts the leader off until it is replaced. A restart would discard any leak.
func depose(s *Sim, _ int) {
	s.Net.Isolate(s.Incumbent.Host, simnet.Both)
	s.Successor()
	s.Net.HealAll()
	s.Incumbent, s.IncumbentTerm = s.Settle(500*ms), s.Term()
}

// visit adds a server with a new ID and address, and removes it again.
func visit(s *Sim, i int) {
	if i%20 == 19 { // or each guest would replay a longer log
		s.Must(s.Incumbent.Write("key", "value", time.Minute))
		s.Must(s.Incumbent.Raft().Snapshot().Error())
	}
	guest := s.Add()
	guest.ID = raft.ServerID(fmt.Sprint("guest", i))
	guest.Move(fmt.Sprintf("10.1.%d.%d", i/250, 1+i%250))
	guest.Start()
	add := s.Incumbent.Raft().AddVoter
	if i%4 == 3 {
		add = s.Incumbent.Raft().AddNonvoter
	}
	s.Must(add(guest.ID, guest.Addr, 0, 0).Error())
	s.Eventually(time.Minute, "the guest is heard on UDP", func() bool { return harness.View(s.Incumbent, guest).Path == dynatune.PathUDP })
	time.Sleep(300 * ms)
	s.Must(s.Incumbent.Raft().RemoveServer(guest.ID, 0, 0).Error())
	guest.Stop()
	guest.Host.Kill()
	s.Nodes = s.Without(guest)
	// Raft's transport keeps its pooled connections to a departed address for ever.
	for _, n := range s.Nodes {
		n.Transport().CloseStreams()
	}
}

// It is not parallel, since it weighs the whole process.
func TestNothingGrows(t *testing.T) {
	harness.NeedsFullRun(t)
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	opts := options{
		Raft: func(_ *node, conf *raft.Config) { conf.TrailingLogs = 8 },
		Plugin: func(n *node, cfg *dynatune.Config) {
			keyless(n, cfg)             // so that there are agreed keys to forget
			cfg.Tuning.Floor = 400 * ms // fewer heartbeats, since recording each allocation is slow
			cfg.Raft.Logger = hclog.NewNullLogger()
		},
	}
	for name, cycle := range map[string]func(*Sim, int){"elections": depose, "joins and removals": visit} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, opts, func(s *Sim) {
				const warmup = 2
				for i := range warmup {
					cycle(s, i)
				}
				before := weigh(s)
				for i := range *growth {
					cycle(s, warmup+i)
				}
				after := weigh(s)
				s.Logf("from %+v to %+v after %d", before, after, *growth)
				if before.plugin == 0 {
					s.Error("the profile charges nothing to the plugin")
				}
				// The slack does not depend on the count. Each pooled connection
				// brings a goroutine and half a megabyte, and their number varies.
				const connections = 6
				if after.goroutines > before.goroutines+connections {
					s.Error("the goroutines have grown")
				}
				if after.raft > before.raft+connections<<19 {
					s.Error("raft's heap has grown")
				}
				// The history fills up over some hundred elections. Give -growth more than that to try its bound.
				if after.history > len(s.Nodes)*96<<10 {
					s.Error("the history of events has outgrown its bound")
				}
				if after.plugin > before.plugin+16<<10 {
					s.Error("the plugin's heap has grown")
				}
			})
		})
	}
}

// A transport such as gRPC's backs off from a peer that it has failed to reach, for up to two minutes.
// Stock raft's followers call nobody, so their way to a peer that returns is clear at once.
func TestFollowerDoesNotCallAFollowerThatIsDown(t *testing.T) {
	for name, plugin := range map[string]func(*node, *dynatune.Config){"given keys": nil, "agreed keys": keyless} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 5, options{Plugin: plugin}, func(s *Sim) {
				down, other := s.Followers()[0], s.Followers()[1]
				time.Sleep(s.Between(0, 10*time.Second))
				down.Kill()
				time.Sleep(250 * ms) // what it said last may still be acted on
				before := other.Host.Traffic().Dials
				time.Sleep(time.Minute)
				if dials := other.Host.Traffic().Dials - before; dials > 0 {
					s.Errorf("the other follower has dialled %d times", dials)
				}
				down.Restart()
				time.Sleep(time.Second)
				s.WantFailoverWithin(200 * ms)
			})
		})
	}
}
