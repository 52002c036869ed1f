package httpapi

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

func TestRosterIsNotHeldUpByAFrozenMember(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r roster
		var frozen atomic.Bool
		var stuck atomic.Int32
		members := []node.Member{{Name: "far"}, {Name: "freezes"}}
		probe := func(_ context.Context, m node.Member) (Status, error) {
			if m.Name == "far" {
				time.Sleep(2 * rosterPatience)
			} else if frozen.Load() {
				stuck.Add(1)
				<-t.Context().Done()
			}
			return Status{}, nil
		}
		pollFor := func(d time.Duration) (last []memberStatus) {
			for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(250 * time.Millisecond) {
				start := time.Now()
				if last = r.poll(members, probe); time.Since(start) > rosterPatience {
					t.Errorf("a poll took %v", time.Since(start))
				}
			}
			return last
		}
		if got := pollFor(time.Second); got[0].Status == nil || got[1].Status == nil {
			t.Errorf("got %+v, want an answer from both", got)
		}
		frozen.Store(true)
		if got := pollFor(3 * time.Second); got[0].Status == nil || got[1].Status != nil || stuck.Load() != 1 {
			t.Errorf("got %+v with %d probes stuck, want the second member silent and one probe", got, stuck.Load())
		}
		time.Sleep(time.Second) // Lets the last probe of the far member end.
	})
}

func TestMembersAreProbedWhileNobodyLooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*warmEvery/2)
		defer cancel()
		var live, frozen atomic.Int32
		members := func() []node.Member { return []node.Member{{Name: "frozen"}, {Name: "live"}} }
		new(roster).keepProbing(ctx, members, func(_ context.Context, m node.Member) (Status, error) {
			if m.Name == "live" {
				live.Add(1)
			} else {
				frozen.Add(1)
				<-ctx.Done()
			}
			return Status{}, nil
		})
		if live.Load() != 3 || frozen.Load() != 1 {
			t.Errorf("%d probes of the live member and %d of the frozen one, want 3 and 1", live.Load(), frozen.Load())
		}
	})
}

func TestSkewIsWhatTheRoundTripCannotExplain(t *testing.T) {
	for clock, want := range map[int64]time.Duration{100: 0, 105: 0, 110: 0, 170: time.Minute, 40: -time.Minute} {
		e := rosterEntry{asked: time.Unix(100, 0), answered: time.Unix(110, 0)}
		if e.status.Time = time.Unix(clock, 0); e.skew() != want {
			t.Errorf("a clock at %d: got %v, want %v", clock, e.skew(), want)
		}
	}
}
