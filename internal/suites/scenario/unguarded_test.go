package scenario

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func unguarded(_ *node, cfg *dynatune.Config) { cfg.UnguardedReads = true }

// staleTrials counts the trials in which the incumbent runs, with its flag from NotifyCh still set,
// after another leader has committed. The fault returns for how long it stops the incumbent.
func staleTrials(t *testing.T, opts options, fault func(*Sim) time.Duration) (stale int) {
	t.Helper()
	const reaction = 100 * ms // of the host to a value from NotifyCh
	var flags [3]atomic.Bool
	var committer atomic.Pointer[node]
	var done chan struct{}
	opts.Committed = committer.Store
	opts.Prepare = func(n *node) {
		if n.Index == 0 {
			done = make(chan struct{})
		}
	}
	opts.Raft = func(n *node, conf *raft.Config) {
		simcluster.Multiply(5)(n, conf)
		notify, done := make(chan bool, 1), done
		conf.NotifyCh = notify
		flags[n.Index].Store(false)
		go func() {
			for {
				select {
				case leads := <-notify:
					time.Sleep(reaction)
					flags[n.Index].Store(leads)
				case <-done:
					return
				}
			}
		}()
	}
	harness.Trials(t, 4, opts, func(s *Sim) {
		defer time.Sleep(reaction)
		defer close(done)
		defer s.Incumbent.Disk.Repair()
		committer.Store(nil)
		s.WriteEvery(20 * ms)
		s.Dither()
		time.Sleep(fault(s))
		for end := time.Now().Add(30 * time.Second); time.Now().Before(end); time.Sleep(5 * ms) {
			if other := committer.Load(); other != nil && other != s.Incumbent && flags[s.Incumbent.Index].Load() {
				stale++
				break
			}
			if !flags[s.Incumbent.Index].Load() {
				break
			}
		}
	})
	return stale
}

func TestUnguardedReadsAreStaleNoMoreOftenThanWithStock(t *testing.T) {
	harness.NeedsFullRun(t)
	stall := func(d time.Duration, stop func(*simnet.Host)) func(*Sim) time.Duration {
		return func(s *Sim) time.Duration {
			stop(s.Incumbent.Host)
			time.AfterFunc(d, s.Incumbent.Host.Resume)
			return d
		}
	}
	cut := func(proto simnet.Proto) func(*Sim) time.Duration {
		return func(s *Sim) time.Duration {
			s.Net.Isolate(s.Incumbent.Host, proto)
			return 0
		}
	}
	for name, fault := range map[string]func(*Sim) time.Duration{
		"a pause of 140 ms": stall(140*ms, (*simnet.Host).Pause),
		"a freeze of 2 s":   stall(2*time.Second, (*simnet.Host).Freeze),
		"a partition":       cut(simnet.Both),
		"blocked TCP":       cut(simnet.TCP),
		"a partition, and a restart of the others": func(s *Sim) time.Duration {
			s.Net.Isolate(s.Incumbent.Host, simnet.Both)
			for _, n := range s.Followers() {
				n.Restart()
			}
			return 0
		},
		"a hung disk": func(s *Sim) time.Duration {
			s.Incumbent.Disk.Hang()
			return 0
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stock, with := staleTrials(t, options{Stock: true}, fault), staleTrials(t, options{Plugin: unguarded}, fault)
			without := staleTrials(t, options{}, fault)
			if t.Logf("stale trials: stock %d, UnguardedReads %d, without %d", stock, with, without); with > stock || without <= stock {
				t.Error("want no more than stock with the setting, and more without")
			}
		})
	}
}

func TestUnguardedReadsSlowNoCrashShutdownOrRestart(t *testing.T) {
	for name, fault := range map[string]func(*Sim){
		"the leader crashes":    func(s *Sim) { s.Incumbent.Kill() },
		"the leader shuts down": func(s *Sim) { s.Incumbent.Stop() },
		"all restart": func(s *Sim) {
			for _, n := range s.Nodes {
				n.Kill()
			}
			for _, n := range s.Nodes {
				n.Restart()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var took [2]harness.Durations
			for i, plugin := range []func(*node, *dynatune.Config){nil, unguarded} {
				harness.Trials(t, 8, options{Raft: simcluster.Multiply(5), Plugin: plugin}, func(s *Sim) {
					s.Dither()
					fault(s)
					took[i] = append(took[i], s.Outage())
				})
			}
			// A crash falls anywhere between two heartbeats.
			if t.Logf("without: %v; with: %v", took[0], took[1]); took[1].Max() > took[0].Max()+20*ms {
				t.Fail()
			}
		})
	}
}
