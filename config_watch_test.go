package dynatune_test

import (
	"runtime"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

func wantTimeouts(s *harness.Sim, what string, rc raft.ReloadableConfig, heartbeat, election time.Duration) {
	s.Helper()
	if (rc.HeartbeatTimeout-heartbeat).Abs() > 2*ms || (rc.ElectionTimeout-election).Abs() > 4*ms {
		s.Errorf("%s: time-outs are %v and %v, want %v and %v", what, rc.HeartbeatTimeout, rc.ElectionTimeout, heartbeat, election)
	}
}

func timersAlone(_ *node, cfg *dynatune.Config) { cfg.DisableSuccession = true }

func TestBehindSuccessionRaftKeepsItsTimers(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *harness.Sim) {
		time.Sleep(time.Second)
		wantTimeouts(s, "follower", s.Follower().Raft().ReloadableConfig(), time.Second, time.Second)
	})
}

func TestWatcherTunesFollowersAndRestores(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Plugin: timersAlone}, func(s *harness.Sim) {
		time.Sleep(time.Second)
		wantTimeouts(s, "leader", s.Incumbent.Raft().ReloadableConfig(), time.Second, time.Second)
		for _, f := range s.Followers() {
			wantTimeouts(s, "follower", f.Raft().ReloadableConfig(), 500*ms, 500*ms)
		}
		s.Failover()
		time.Sleep(10 * ms)
		for _, n := range s.Without(s.Incumbent) {
			wantTimeouts(s, "in a new term", n.Raft().ReloadableConfig(), time.Second, time.Second)
		}
	})
}

func TestWatcherAloneFollowsEtAndIsNeverRejected(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	harness.Simulate(t, options{
		Raft: func(_ *node, conf *raft.Config) {
			conf.ElectionTimeout, conf.LeaderLeaseTimeout = 2*time.Second, 300*ms
		},
		Plugin: func(_ *node, cfg *dynatune.Config) { cfg.DisableSuccession, cfg.Tuning.Deviations = true, 20 },
	}, func(s *harness.Sim) {
		f := s.Follower()
		time.Sleep(time.Second)
		wantTimeouts(s, "floored at the lease", f.Raft().ReloadableConfig(), 300*ms, 600*ms)
		for range 30 {
			s.SetRTT(s.Between(ms, 100*ms))
			time.Sleep(time.Second)
		}
		s.WantNoElection()
		before := f.Transport().Status().Counters.Reloads
		if lines := harness.Warnings(f); before < 3 || len(lines) > 0 {
			s.Errorf("%d reloads; warnings: %q", before, lines)
		}
		time.Sleep(20 * time.Second)
		settled := f.Transport().Status().Counters.Reloads
		time.Sleep(20 * time.Second)
		if got := f.Transport().Status().Counters.Reloads; got != settled {
			s.Errorf("%d reloads on a steady network", got-settled)
		}
	})
}

func TestHostsReloadsAreHonouredWhileTuned(t *testing.T) {
	t.Parallel()
	for name, reload := range map[string]func(*node, raft.ReloadableConfig) error{
		"through the watcher": func(n *node, rc raft.ReloadableConfig) error { return n.Watcher().ReloadConfig(rc) },
		"directly":            func(n *node, rc raft.ReloadableConfig) error { return n.Raft().ReloadConfig(rc) },
	} {
		// check reloads a follower, and looks once the watcher has had its say.
		check := func(s *harness.Sim, f *node, rc raft.ReloadableConfig, heartbeat, election time.Duration) {
			s.Helper()
			rc.TrailingLogs, rc.SnapshotThreshold, rc.SnapshotInterval = 77, 88, 99*time.Second
			s.Must(reload(f, rc))
			time.Sleep(2 * time.Second)
			wantTimeouts(s, "configured", f.Watcher().ReloadableConfig(), heartbeat, election)
			if got := f.Raft().ReloadableConfig().HeartbeatTimeout; got > 502*ms {
				s.Errorf("the time-out is no longer tuned: %v", got)
			}
			s.Must(f.Transport().SetMode(dynatune.ModeOff))
			time.Sleep(time.Second)
			rc.HeartbeatTimeout, rc.ElectionTimeout = heartbeat, election
			if got := f.Raft().ReloadableConfig(); got != rc {
				s.Errorf("switched off, raft has %+v, want %+v", got, rc)
			}
			s.WantNoElection()
		}
		t.Run(name+"/Consul sets new time-outs", func(t *testing.T) {
			harness.Simulate(t, options{Plugin: timersAlone}, func(s *harness.Sim) {
				rc := raft.ReloadableConfig{HeartbeatTimeout: 2 * time.Second, ElectionTimeout: 3 * time.Second}
				check(s, s.Follower(), rc, 2*time.Second, 3*time.Second)
			})
		})
		t.Run(name+"/Vault ends its tripled time-outs", func(t *testing.T) {
			tripled := func(n *node, conf *raft.Config) {
				simcluster.Multiply(3)(n, conf)
				conf.LeaderLeaseTimeout /= 3
			}
			harness.Simulate(t, options{Raft: tripled, Plugin: timersAlone}, func(s *harness.Sim) {
				rc := raft.ReloadableConfig{HeartbeatTimeout: time.Second, ElectionTimeout: time.Second}
				check(s, s.Follower(), rc, time.Second, time.Second)
			})
		})
		t.Run(name+"/rqlite writes back an old copy", func(t *testing.T) {
			harness.NeedsFullRun(t)
			harness.Simulate(t, options{Plugin: timersAlone}, func(s *harness.Sim) {
				f := s.Follower()
				old := f.Raft().ReloadableConfig()
				s.Must(f.Transport().SetMode(dynatune.ModeOff))
				time.Sleep(time.Second)
				if now := f.Raft().ReloadableConfig(); old.HeartbeatTimeout >= time.Second || old == now {
					s.Fatalf("the copy should be tuned and out of date: %+v", old)
				}
				s.Must(reload(f, old))
				s.Must(f.Transport().SetMode(dynatune.ModeOn))
				s.Resettle()
				check(s, f, old, time.Second, time.Second)
			})
		})
	}
}

func TestWatcherReloadIsNeverUndone(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Plugin: timersAlone}, func(s *harness.Sim) {
		f := s.Follower()
		rc := f.Raft().ReloadableConfig()
		for i := range uint64(300) {
			// With a tuned copy in raft, a switch makes the watcher reload at
			// the same instant as the host.
			s.Must(f.Raft().ReloadConfig(rc))
			s.Must(f.Transport().SetMode(dynatune.ModeObserve + dynatune.Mode(i%2)))
			for range i % 10 {
				runtime.Gosched()
			}
			rc.TrailingLogs = i
			s.Must(f.Watcher().ReloadConfig(rc))
			time.Sleep(ms)
			if got := f.Raft().ReloadableConfig().TrailingLogs; got != i {
				s.Fatalf("TrailingLogs is %d, want %d", got, i)
			}
		}
		wantTimeouts(s, "configured", f.Watcher().ReloadableConfig(), time.Second, time.Second)
	})
}

func TestRejectedReloadChangesNothing(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *harness.Sim) {
		w := s.Follower().Watcher()
		before := w.ReloadableConfig()
		bad := before
		bad.HeartbeatTimeout = 100 * ms // below the lease
		if err := w.ReloadConfig(bad); err == nil || w.ReloadableConfig() != before {
			s.Errorf("got %v and %+v", err, w.ReloadableConfig())
		}
	})
}
