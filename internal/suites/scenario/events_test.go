package scenario

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

var outageKinds = []event.Kind{event.LeaderElected, event.LeaderBack, event.LeaderLost, event.QuorumLost}

// eventsOf returns a node's events of some kinds, from a time on.
func eventsOf(n *node, from time.Time, kinds ...event.Kind) []event.Event {
	return slices.DeleteFunc(n.Transport().Status().Events, func(e event.Event) bool {
		return e.Time.Before(from) || !slices.Contains(kinds, e.Kind)
	})
}

// wantEvent fails unless a node's first event of a kind from a time on has a cause, and an outage within bounds.
// Only a further election may bring a further event of that kind.
func wantEvent(s *Sim, n *node, from time.Time, kind event.Kind, cause event.Cause, least, most time.Duration) event.Event {
	s.Helper()
	got, elections := eventsOf(n, from, kind), slices.DeleteFunc(s.Elections(), func(e simcluster.Election) bool { return e.At.Before(from) })
	if len(got) == 0 || len(got) > max(1, len(elections)) || got[0].Server != n.ID || got[0].Cause != cause || got[0].Outage < least || got[0].Outage > most {
		s.Fatalf("%s: want one %s for %s, after %v to %v; got %q", n.ID, kind, cause, least, most, eventsOf(n, from, outageKinds...))
	}
	return got[0]
}

func allInMode(mode dynatune.Mode) func(*node, *dynatune.Config) {
	return func(_ *node, cfg *dynatune.Config) { cfg.Mode = mode }
}

func TestAnElectionsEventNamesItsCauseAndTimesItsOutage(t *testing.T) {
	kill, transfer := func(s *Sim) { s.Incumbent.Kill() }, func(s *Sim) { s.Must(s.Incumbent.Raft().LeadershipTransfer().Error()) }
	pause := func(d time.Duration) func(*Sim) { return func(s *Sim) { s.Pause(d, s.Incumbent) } }
	for name, tc := range map[string]struct {
		opts  options
		fault func(*Sim)
		// cause is the followers', and own the leader's if it lives.
		cause, own event.Cause
	}{
		"a kill":                    {options{NonVoters: 1}, kill, event.Crash, ""},
		"a kill, far apart":         {options{Voters: 5, RTT: 100 * ms}, kill, event.Crash, ""},
		"a loss of power":           {options{NonVoters: 1}, func(s *Sim) { s.Incumbent.Crash() }, event.Silence, ""},
		"a shutdown":                {options{}, func(s *Sim) { s.Incumbent.Stop() }, event.Resignation, ""},
		"a pause":                   {options{NonVoters: 1}, pause(200 * ms), event.Pause, event.Pause},
		"a pause, far apart":        {options{Voters: 5, RTT: 100 * ms}, pause(400 * ms), event.Pause, event.Pause},
		"a pause beyond the lease":  {options{}, pause(3 * time.Second), event.Pause, event.Pause},
		"a transfer":                {options{NonVoters: 1}, transfer, event.Transfer, event.Transfer},
		"a kill, only observed":     {options{Plugin: allInMode(dynatune.ModeObserve)}, kill, event.Timer, ""},
		"a kill, switched off":      {options{Plugin: allInMode(dynatune.ModeOff)}, kill, event.Timer, ""},
		"a pause, switched off":     {options{Plugin: allInMode(dynatune.ModeOff)}, pause(6 * time.Second), event.Timer, event.Pause},
		"a transfer, switched off":  {options{Plugin: allInMode(dynatune.ModeOff)}, transfer, event.Transfer, event.Transfer},
		"a transfer, only observed": {options{Plugin: allInMode(dynatune.ModeObserve)}, transfer, event.Transfer, event.Transfer},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 5, tc.opts, func(s *Sim) {
				began := time.Now()
				tc.fault(s)
				ended := time.Since(began)
				won, _ := s.Successor()
				time.Sleep(2 * time.Second)
				// The last contact is up to one of raft's heartbeats before the fault, and news takes its time.
				took, slack := won.At.Sub(began), 200*ms+tc.opts.RTT
				least := took - tc.opts.RTT - 2*ms
				if tc.cause == event.Transfer { // the leader is heard until it is asked for its vote, however long it has prepared
					least = ms / 2
				}
				for _, n := range s.Without(s.Incumbent) {
					e := wantEvent(s, n, began, event.LeaderElected, tc.cause, least, took+slack)
					if e.Previous != s.Incumbent.ID || e.Leader != won.Node.ID || e.Term != won.Term || e.Time.Sub(won.At).Abs() > slack {
						s.Errorf("%s won term %d at %v, but got %#v", won.Node.ID, won.Term, won.At, e)
					}
				}
				if tc.own != "" {
					wantEvent(s, s.Incumbent, began, event.LeaderElected, tc.own, ended-slack, max(ended, took)+slack)
				}
			})
		})
	}
}

func TestAHealthyGroupHasOnlyTheEventsOfItsStart(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{NonVoters: 1}, func(s *Sim) {
		s.Steady()
		time.Sleep(20 * time.Second)
		for i, n := range s.Nodes {
			want := []event.Kind{event.LeaderElected, event.Armed}
			if i == 3 {
				want[1] = event.Disarmed
			}
			got := n.Transport().Status().Events
			if !slices.EqualFunc(got, want, func(e event.Event, k event.Kind) bool { return e.Kind == k }) || got[0].Cause != event.Start || got[0].Previous != "" {
				s.Errorf("%s: got %q", n.ID, got)
			}
		}
	})
}

func TestTheLossOfBothFollowersIsAnOutageForWantOfAQuorum(t *testing.T) {
	const gone = 6 * time.Second
	resume := func(n *node) { n.Host.Resume() }
	for name, tc := range map[string]struct {
		fail, mend func(*node)
		// witnessed says that the followers remember the outage.
		witnessed bool
	}{
		"paused": {func(n *node) { n.Host.Pause() }, resume, true},
		"frozen": {func(n *node) { n.Host.Freeze() }, resume, true},
		"killed": {(*node).Kill, (*node).Restart, false},
	} {
		for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff} {
			t.Run(name+", "+mode.String(), func(t *testing.T) {
				t.Parallel()
				harness.Trials(t, 5, options{Plugin: allInMode(mode)}, func(s *Sim) {
					began, followers := time.Now(), s.Followers()
					for _, n := range followers {
						tc.fail(n)
					}
					time.Sleep(gone)
					lost := wantEvent(s, s.Incumbent, began, event.QuorumLost, event.Quorum, 400*ms, 800*ms)
					if want := []raft.ServerID{followers[0].ID, followers[1].ID}; !slices.Equal(lost.Missing, want) {
						s.Errorf("%v are missing, but got %q", want, lost)
					}
					for _, n := range followers {
						tc.mend(n)
					}
					won, _ := s.Successor()
					time.Sleep(2 * time.Second)
					took := won.At.Sub(began)
					wantEvent(s, s.Incumbent, began, event.LeaderElected, event.Quorum, took-2*ms, took+400*ms)
					for _, n := range followers {
						switch got := eventsOf(n, began, event.LeaderElected); {
						case !tc.witnessed:
							wantEvent(s, n, began, event.LeaderElected, event.Start, 0, took-gone+200*ms)
						case len(got) != 1 || got[0].Stalled < gone-500*ms || got[0].Cause != event.Quorum && got[0].Cause != event.Unknown:
							s.Errorf("%s slept for %v, but got %q", n.ID, gone, got)
						}
					}
				})
			})
		}
	}
}

func TestALoneFollowerReportsTheLossOfItsLeaderAndThenOfTheQuorum(t *testing.T) {
	t.Parallel()
	for mode, cause := range map[dynatune.Mode]event.Cause{dynatune.ModeOn: event.Crash, dynatune.ModeOff: event.Timer} {
		harness.Trials(t, 3, options{Plugin: allInMode(mode)}, func(s *Sim) {
			began, lone := time.Now(), s.Follower()
			for _, n := range s.Without(lone) {
				n.Kill()
			}
			time.Sleep(6 * time.Second)
			wantEvent(s, lone, began, event.LeaderLost, cause, 500*ms, 2*time.Second)
			if mode == dynatune.ModeOff { // only the link knows who answers
				return
			}
			wantEvent(s, lone, began, event.QuorumLost, event.Quorum, 500*ms, 5*time.Second)
			s.Incumbent.Restart()
			won, _ := s.Successor()
			time.Sleep(time.Second)
			wantEvent(s, lone, began, event.LeaderElected, event.Quorum, 6*time.Second, won.At.Sub(began)+400*ms)
		})
	}
}

func TestAFollowerThatSleptThroughAFailoverBlamesNoQuorum(t *testing.T) {
	t.Parallel()
	for _, stall := range []func(*simnet.Host){(*simnet.Host).Pause, (*simnet.Host).Freeze} {
		harness.Trials(t, 5, options{Voters: 5}, func(s *Sim) {
			began, sleeper := time.Now(), s.Followers()[3]
			stall(sleeper.Host)
			time.Sleep(time.Second)
			s.Incumbent.Kill()
			time.Sleep(2 * time.Second)
			sleeper.Host.Resume()
			time.Sleep(2 * time.Second)
			if e := wantEvent(s, sleeper, began, event.LeaderElected, event.Unknown, 2900*ms, 3500*ms); e.Stalled < 2900*ms {
				s.Errorf("got %q", e)
			}
		})
	}
}

func TestASuspicionThatChangesNothingIsOneEvent(t *testing.T) {
	t.Parallel()
	harness.Trials(t, 5, options{}, func(s *Sim) {
		began, follower := time.Now(), s.Follower()
		s.Sever(s.Incumbent, follower)
		time.Sleep(200 * ms)
		s.Net.HealAll()
		time.Sleep(2 * time.Second)
		s.WantNoElection()
		e := wantEvent(s, follower, began, event.LeaderBack, event.Silence, 200*ms, 300*ms)
		if all := eventsOf(follower, began, outageKinds...); len(all) != 1 || e.Leader != s.Incumbent.ID || e.Term != s.IncumbentTerm {
			s.Errorf("got %q", all)
		}
	})
}

// A leader that wakes during the election is heard once more, and then resigns.
func TestAPauseOfAnyLengthIsBlamedForTheElectionThatItCosts(t *testing.T) {
	t.Parallel()
	harness.NeedsFullRun(t)
	elections := 0
	for length := 100 * ms; length < 700*ms; length += 25 * ms {
		harness.Simulate(t, options{RTT: 60 * ms}, func(s *Sim) {
			began := time.Now()
			s.Pause(length, s.Incumbent)
			time.Sleep(3 * time.Second)
			for _, n := range s.Nodes {
				if got := eventsOf(n, began, event.LeaderElected); len(got) > 0 {
					if elections++; got[0].Cause != event.Pause {
						s.Errorf("%s, after a pause of %v: got %q", n.ID, length, got)
					}
				}
			}
		})
	}
	if elections < 30 {
		t.Errorf("only %d elections were seen", elections)
	}
}

func TestALeaderWithAHungDiskCountsTheHangAsPartOfTheOutage(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		s.Steady()
		began := time.Now()
		s.Incumbent.Disk.Hang()
		_, took := s.Successor()
		time.Sleep(time.Second)
		wantEvent(s, s.Incumbent, began, event.LeaderElected, event.Resignation, took-time.Second, took+100*ms)
		wantEvent(s, s.Follower(), began, event.LeaderElected, event.Resignation, 0, took)
	})
}

func TestTheFormerLeaderNamesARebalance(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Rebalance = 2 * time.Second }}, func(s *Sim) {
		s.Steady()
		began := time.Now()
		s.Incumbent.Disk.SetLatency(25 * ms)
		s.Successor()
		time.Sleep(time.Second)
		wantEvent(s, s.Incumbent, began, event.LeaderElected, event.Rebalance, 0, 500*ms)
		wantEvent(s, s.Follower(), began, event.LeaderElected, event.Transfer, 0, 500*ms)
	})
}

func TestEventsFollowPathsAllowancesAndBeingArmed(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Raft: simcluster.Multiply(2)}, func(s *Sim) {
		follower := s.Follower()
		after := func(change func(), kinds ...event.Kind) (got []string) {
			began := time.Now()
			change()
			time.Sleep(6 * time.Second)
			for _, e := range eventsOf(s.Incumbent, began, kinds...) {
				got = append(got, fmt.Sprint(e.Kind, " ", e.Peer, " ", e.Path, " ", e.PauseAllowance))
			}
			return got
		}
		want := func(got []string, want ...string) {
			s.Helper()
			if slices.Sort(got); !slices.Equal(got, want) {
				s.Errorf("got %q, want %q", got, want)
			}
		}
		path := func(way string) string { return "path-changed " + string(follower.ID) + " " + way + " 0s" }
		want(after(func() { s.Net.Isolate(follower.Host, simnet.UDP) }, event.PathChanged), path("carrier"))
		want(after(s.Net.HealAll, event.PathChanged), path("udp"))
		want(after(follower.Kill, event.PathChanged, event.Armed, event.Disarmed), "disarmed   0s", path("none"))
		want(after(follower.Restart, event.PathChanged, event.Armed, event.Disarmed), "armed   0s", path("udp"))
		want(after(func() { s.Must(follower.Transport().SetMode(dynatune.ModeOff)) }, event.PathChanged), path("inner"))
		want(after(func() { s.Must(follower.Transport().SetMode(dynatune.ModeOn)) }, event.PathChanged), path("udp"))
		want(after(func() { s.Pause(200*ms, follower) }, event.AllowanceChanged), "allowance-changed   512ms")
		want(after(follower.Transport().ForgetStalls, event.AllowanceChanged), "allowance-changed   0s")
	})
}

func TestOnEventGetsTheHistoryInOrderAndMayCallThePlugin(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	got := map[raft.ServerID][]string{}
	harness.Simulate(t, options{Plugin: func(n *node, cfg *dynatune.Config) {
		cfg.OnEvent = func(e dynatune.Event) {
			if trans := n.Transport(); trans != nil {
				trans.Status()
			}
			mu.Lock()
			defer mu.Unlock()
			got[n.ID] = append(got[n.ID], fmt.Sprint(e.Seq, e))
		}
	}}, func(s *Sim) {
		s.Failover()
		time.Sleep(10 * time.Second)
		mu.Lock()
		defer mu.Unlock()
		for _, n := range s.Without(s.Incumbent) {
			var want []string
			for _, e := range n.Transport().Status().Events {
				want = append(want, fmt.Sprint(e.Seq, e))
			}
			if len(want) < 4 || !slices.Equal(got[n.ID], want) {
				s.Errorf("%s: got %q, want %q", n.ID, got[n.ID], want)
			}
		}
	})
}

func TestAnOnEventThatHangsHoldsUpNeitherFailoverNorShutdown(t *testing.T) {
	t.Parallel()
	const hang = time.Minute
	harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) {
		cfg.OnEvent = func(dynatune.Event) { time.Sleep(hang) }
	}}, func(s *Sim) {
		began, follower := time.Now(), s.Follower()
		s.WantFailoverWithin(100 * ms)
		time.Sleep(time.Second)
		wantEvent(s, follower, began, event.LeaderElected, event.Silence, 0, 100*ms)
		for _, n := range s.Without(s.Incumbent) {
			n.Stop()
		}
		if took := time.Since(began); took > hang/2 {
			s.Errorf("the servers had stopped only after %v", took)
		}
		time.Sleep(hang)
	})
}

func TestAnOnEventThatPanicsIsCountedAndLoggedOnce(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) {
		cfg.OnEvent = func(dynatune.Event) { panic("the host's bug") }
	}}, func(s *Sim) {
		follower := s.Follower()
		s.WantFailoverWithin(100 * ms)
		time.Sleep(10 * time.Second)
		status := follower.Transport().Status()
		if len(status.Events) < 3 || int(status.Counters.MissedEvents) != len(status.Events) {
			s.Errorf("%d were missed of %q", status.Counters.MissedEvents, status.Events)
		}
		if log := strings.Join(follower.Log(), "\n"); strings.Count(log, "the host's bug") != 1 {
			s.Errorf("logged %s", log)
		}
	})
}

func TestARemovedServerDoesNotBlameTheLeader(t *testing.T) {
	for name, tc := range map[string]struct {
		mode dynatune.Mode
		pick func(*Sim) *node
	}{
		"a voter":               {dynatune.ModeOn, (*Sim).Heir},
		"a non-voter":           {dynatune.ModeOn, func(s *Sim) *node { return s.Nodes[3] }},
		"a voter, switched off": {dynatune.ModeOff, (*Sim).Heir},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Trials(t, 3, options{NonVoters: 1, Plugin: allInMode(tc.mode)}, func(s *Sim) {
				n, began := tc.pick(s), time.Now()
				s.Must(s.Incumbent.Raft().RemoveServer(n.ID, 0, time.Second).Error())
				time.Sleep(5 * time.Second)
				if e := wantEvent(s, n, began, event.LeaderLost, event.Removal, 0, 5*time.Second); !strings.Contains(e.String(), string(n.ID)+" was removed") {
					s.Errorf("got %q", e)
				}
				s.Must(s.Incumbent.Raft().AddNonvoter(n.ID, n.Addr, 0, time.Second).Error())
				time.Sleep(2 * time.Second)
				wantEvent(s, n, began, event.LeaderBack, event.Removal, 4*time.Second, 7*time.Second)
				if status := n.Transport().Status(); status.Counters.Causes.Paused > 0 || status.Allowances.Pause+status.Allowances.Freeze > 0 {
					s.Errorf("%s has seen a stall: %+v, %+v", n.ID, status.Counters.Causes, status.Allowances)
				}
				s.WantNoElection()
			})
		})
	}
}
