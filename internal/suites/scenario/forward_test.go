package scenario

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// hangs is a forward that the leader never answers.
func hangs(ctx context.Context, _ dynatune.Leader) error {
	<-ctx.Done()
	return ctx.Err()
}

// forwardPastIncumbent forwards a request that may be repeated, and returns how long it takes to reach a later leader.
func forwardPastIncumbent(s *Sim, from *node) time.Duration {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	began := time.Now()
	s.Must(from.Watcher().WithLeader(ctx, func(ctx context.Context, l dynatune.Leader) error {
		if l.Term == s.IncumbentTerm {
			return fmt.Errorf("%w: %w", dynatune.ErrRetry, hangs(ctx, l))
		}
		elections := s.Elections()
		if won := elections[len(elections)-1]; l != (dynatune.Leader{ID: won.Node.ID, Address: won.Node.Addr, Term: won.Term, Local: won.Node == from}) {
			s.Errorf("%s was sent to %+v, but %s has won term %d", from.ID, l, won.Node.ID, won.Term)
		}
		return nil
	}))
	return time.Since(began)
}

func TestForwardReachesTheNextLeaderWithTheElection(t *testing.T) {
	for name, fault := range map[string]func(*node){
		"hangs":       func(n *node) { n.Host.Pause() },
		"loses power": (*node).Crash,
		"is killed":   (*node).Kill,
		"shuts down":  (*node).Stop,
	} {
		t.Run("the leader "+name, func(t *testing.T) {
			t.Parallel()
			var took harness.Durations
			harness.Trials(t, 10, options{Raft: simcluster.Multiply(5)}, func(s *Sim) {
				from := s.Follower()
				s.Dither()
				fault(s.Incumbent)
				took = append(took, forwardPastIncumbent(s, from))
				s.Incumbent.Host.Resume()
			})
			if t.Log(took); took.Max() > 100*ms {
				t.Error("want at most 100ms")
			}
		})
	}
}

func TestForwardEndsWithItsLeaderInEveryModeAndIsNotRepeatedUnasked(t *testing.T) {
	for _, mode := range []dynatune.Mode{dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff} {
		t.Run(mode.String(), func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{Plugin: inMode(mode)}, func(s *Sim) {
				calls, began := 0, time.Now()
				err := s.Follower().Watcher().WithLeader(s.Context(), func(ctx context.Context, l dynatune.Leader) error {
					calls++
					s.Incumbent.Crash()
					err := hangs(ctx, l)
					if cause := context.Cause(ctx); !errors.Is(cause, dynatune.ErrLeaderChanged) {
						s.Errorf("the call was ended by %v", cause)
					}
					return err
				})
				unknown := errors.Is(err, dynatune.ErrLeaderChanged) && errors.Is(err, context.Canceled)
				if took := time.Since(began); !unknown || calls != 1 || took > 3*time.Second {
					s.Errorf("got %v after %d calls and %v", err, calls, took)
				}
			})
		})
	}
}

func TestWorkOfALeaderEndsThoughItsRaftIsBlocked(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		defer s.Incumbent.Disk.Repair()
		s.Incumbent.Disk.Hang()
		s.Incumbent.Raft().Barrier(0)
		forwardPastIncumbent(s, s.Incumbent)
		if late := time.Since(s.Elections()[len(s.Elections())-1].At); late > 10*ms || s.Incumbent.Raft().State() != raft.Leader {
			s.Errorf("the request left %v after the election, and raft's state is %v", late, s.Incumbent.Raft().State())
		}
	})
}

func TestForwardOutlastsASuspicionThatIsHarmless(t *testing.T) {
	t.Parallel()
	harness.Simulate(t, options{}, func(s *Sim) {
		from := s.Follower()
		s.Must(from.Watcher().WithLeader(s.Context(), func(ctx context.Context, _ dynatune.Leader) error {
			s.Sever(from, s.Incumbent)
			time.Sleep(200 * ms)
			s.Net.HealAll()
			time.Sleep(time.Second)
			return ctx.Err()
		}))
		if from.Transport().Status().Counters.Suspicions == 0 {
			s.Error("the follower suspected nothing")
		}
	})
}

func TestWithLeaderSaysWhyItGivesUp(t *testing.T) {
	type call = func(context.Context, dynatune.Leader) error
	never := func(context.Context, dynatune.Leader) error { return errors.New("the function was called") }
	refused := func(context.Context, dynatune.Leader) error { return raft.ErrLeadershipTransferInProgress }
	for name, tc := range map[string]struct {
		prepare  func(s *Sim, n *node, cancel func())
		f        call
		is       error
		says     string
		from, to time.Duration
	}{
		"a nil function":   {func(*Sim, *node, func()) {}, nil, nil, "nil function", 0, 0},
		"an ended context": {func(_ *Sim, _ *node, cancel func()) { cancel() }, never, context.Canceled, "no leader has taken", 0, 0},
		"a closed transport": {
			func(s *Sim, n *node, _ func()) { s.Must(n.Transport().Close()) }, never, raft.ErrRaftShutdown, "no leader has taken", 0, 0,
		},
		"a server that was removed": {func(s *Sim, n *node, _ func()) {
			s.Must(s.Incumbent.Raft().RemoveServer(n.ID, 0, 0).Error())
			time.Sleep(3 * time.Second)
		}, never, raft.ErrNotLeader, "no member", 0, 0},
		"no leader": {func(s *Sim, n *node, _ func()) {
			s.Split(n)
			time.Sleep(100 * ms)
		}, never, raft.ErrNotLeader, "none that answers", time.Second, time.Second},
		"a leader that always refuses": {func(*Sim, *node, func()) {}, refused, raft.ErrLeadershipTransferInProgress, "", 5 * time.Second, 5100 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Simulate(t, options{}, func(s *Sim) {
				ctx, cancel := context.WithCancel(s.Context())
				defer cancel()
				n := s.Follower()
				tc.prepare(s, n, cancel)
				began := time.Now()
				err := n.Watcher().WithLeader(ctx, tc.f)
				took := time.Since(began)
				if err == nil || !strings.Contains(err.Error(), tc.says) || tc.is != nil && !errors.Is(err, tc.is) || took < tc.from || took > tc.to {
					s.Errorf("got %v after %v", err, took)
				}
			})
		})
	}
}
