package live

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

func TestTurnsGiveEachRivalEachPlace(t *testing.T) {
	for _, rivals := range []int{3, 4} {
		places := make(map[[2]int]int)
		for i, rival := range turns(rivals, passes) {
			places[[2]int{rival, i % rivals}]++
		}
		for place, times := range places {
			if times != passes/rivals {
				t.Errorf("of %d rivals, number %d has place %d %d times", rivals, place[0], place[1], times)
			}
		}
	}
}

func TestRoundsHaveStockTwice(t *testing.T) {
	var got []string
	for _, trial := range (Plan{Systems: system.All}).rounds(loopback, 2)[1] {
		got = append(got, trial.system.Name)
	}
	if want := []string{system.Default, system.Control.Name, system.Stock}; !slices.Equal(got, want) {
		t.Errorf("the second round has %v, want %v", got, want)
	}
	if rounds := (Plan{Systems: system.Among(system.All, system.Consul)}).rounds(loopback, 2); len(rounds) > 0 {
		t.Errorf("got %v with nothing to compare", rounds)
	}
}

func TestBystandersLeaveOutTheBusyCluster(t *testing.T) {
	began := time.Now()
	ended := began.Add(2 * time.Second)
	before := []reading{{at: began, all: 1}, {at: began, all: 2}, {at: began, all: 3}}
	after := []reading{{at: ended, all: 1.5}, {at: ended, all: 5}, {at: ended, all: 4}}
	if got := bystanders(before, after, 1); got != 0.75 {
		t.Errorf("got %v cores, want 0.75", got)
	}
}

func TestBurstCountsEveryAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := func() error { time.Sleep(300 * ms); return nil }
		agent := &Agent{verify: slow, hasLease: func() bool { return false }, confirm: slow}
		for op, fallbacks := range map[string]int{result.Read: 0, result.Lease: 8} {
			var got result.Burst
			err := agent.Burst(Window{Length: time.Second, Op: op, Clients: 2}, &got)
			if want := (result.Burst{Op: op, Clients: 2, Requests: 8, Fallbacks: fallbacks, Seconds: 1.2}); err != nil || got != want {
				t.Errorf("got %+v, %v; want %+v", got, err, want)
			}
		}
		refused := errors.New("not the leader")
		agent.verify = func() error { return refused }
		if err := agent.Burst(Window{Length: time.Second, Op: result.Read, Clients: 2}, new(result.Burst)); !errors.Is(err, refused) {
			t.Errorf("got %v, want the requests' error", err)
		}
	})
}

// A lone voter cannot lose its lead, however busy the machine is. Its name gives it
// short time-outs, so that it soon leads, and its Scale the usual patience.
func lone(number int) trial {
	return trial{place{nodes: 1}, system.System{Name: system.Low, Scale: 1}, number}
}

func TestRivalsTakeTurns(t *testing.T) {
	if err := demo.CanFreeze(); err != nil {
		t.Skip(err)
	}
	t.Parallel()
	round := []trial{lone(0), lone(1)}
	set, err := Plan{Progress: func(int, int) {}, Warn: func(text string) { t.Log(text) }}.together(t.Context(), [][]trial{round}, 0,
		func(ctx context.Context, rivals []rival) (*result.Set, error) {
			rows, err := takeTurns(ctx, rivals, Window{Length: 10 * ms, Op: result.Write, Clients: 2}, []int{1, 0})
			return &result.Set{Bursts: rows}, err
		})
	if err != nil {
		t.Fatal(err)
	}
	if rows := set.Bursts; len(rows) != 2 || rows[0].Round != 1 || rows[1].Round != 0 || rows[1].Requests < 2 {
		t.Errorf("got %+v", rows)
	}
}

func TestCrowdHoldsItsGroups(t *testing.T) {
	if err := demo.CanFreeze(); err != nil {
		t.Skip(err)
	}
	t.Parallel()
	got, err := lone(0).crowd(t.Context(), 2, 0, Window{Length: ms})
	if err != nil || got.Groups != 2 || got.Ready != 2 || got.Elections != 0 || got.Goroutines < 2 || got.HeapMB <= 0 {
		t.Errorf("got %+v, %v", got, err)
	}
}
