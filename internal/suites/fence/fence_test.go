package fence

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/campaign"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const (
	ms = time.Millisecond

	rounds, quickRun = 12, 3

	elections   = "elections"
	candidacies = "candidacies on wrong advice"
)

type node = simcluster.Node

// least is how often each thing must succeed in a schedule while advice is wrong, on average.
var least = map[string]int{
	"write": 30, client.LeaderRead: 30, client.FollowerRead: 30, "HasLease": 30, "our VerifyLeader": 30, client.RaftVerify: 30, elections: 3,
}

func TestWrongAdviceBreaksNeitherContractNorLinearizability(t *testing.T) {
	var mu sync.Mutex
	succeeded := make(map[string]int)
	totals := campaign.Run(t, quickRun, func(t *testing.T, seed uint64, totals *campaign.Tally) {
		s := newSchedule(seed, totals.Add)
		s.run(t, func() {
			s.overture()
			for range rounds {
				s.round()
			}
		})
		mu.Lock()
		defer mu.Unlock()
		for what, n := range s.succeeded {
			succeeded[what] += n
			totals.Add(what, float64(n))
		}
	})
	for what, each := range least {
		if want := each * int(totals.Schedules); totals.Schedules >= quickRun && succeeded[what] < want {
			t.Errorf("%s: %d succeeded, want at least %d", what, succeeded[what], want)
		}
	}
	if totals.CoversDefault() {
		totals.Want(candidacies)
		for _, each := range mistakes {
			totals.Want(each.String())
		}
	}
}

// Among many mistakes a lease rarely stands for long, so here the only ones are those that hide the coup from its victim.
func TestCoupWaitsForPromises(t *testing.T) {
	for seed := range uint64(quickRun) {
		s := newSchedule(seed, func(string, float64) {})
		s.floor = 500 * ms
		s.run(t, func() {
			s.mood.set(map[mistake]float64{falseYes: 1, notHeld: 1})
			for range 4 {
				leader := s.Settle(time.Second)
				s.coup(leader)
				time.Sleep(1500 * ms)
				s.recant()
				s.repair()
			}
			if won := len(s.Elections()); won < 3 {
				t.Errorf("only %d elections were won", won)
			}
		})
	}
}

// A schedule is one cluster's life.
type schedule struct {
	*simcluster.Cluster
	rand       *rand.Rand
	mood       *mood
	clients    client.Clients
	transfers  transfers
	seed       uint64
	rtt, floor time.Duration
	succeeded  map[string]int // while advice was wrong
	began      time.Time
	homes      []raft.Server // by node, as in raft's configuration
	misled     []period      // when advice was wrong
	notes      []string
}

type period struct{ from, to time.Time }

func newSchedule(seed uint64, count func(what string, n float64)) *schedule {
	s := &schedule{seed: seed, rand: rand.New(rand.NewPCG(seed, 0)), succeeded: make(map[string]int)}
	s.mood = &mood{count: count, rand: rand.New(rand.NewPCG(seed, 1))}
	s.transfers.sent = make(map[raft.ServerAddress][]time.Time)
	// A raised floor makes promises long, so that a vote which ignores one is seen.
	s.floor, s.rtt = oneOf(s.rand, 0, 200*ms, 500*ms), oneOf(s.rand, ms, ms, 20*ms)
	return s
}

// run plays on a settled cluster with clients, and judges the outcome.
func (s *schedule) run(t *testing.T, play func()) {
	defer func() {
		if t.Failed() {
			slices.Sort(s.notes)
			t.Logf("seed %d:\n%s", s.seed, strings.Join(s.notes, "\n"))
		}
	}()
	var ops []client.Op
	campaign.InBubble(t, func(t *testing.T) {
		s.began = time.Now()
		s.Cluster = simcluster.New(s.options())
		defer s.Close()
		s.Settle(2 * time.Second)
		h := s.start()
		play()
		ops = s.judge(t, h)
	})
	checkReads(t, ops, s.began)
}

func (s *schedule) options() simcluster.Options {
	voters, nonVoters := oneOf(s.rand, 3, 3, 3, 4, 5, 5), s.rand.IntN(2)
	keyless, noPipelines := s.rand.IntN(2) == 0, s.rand.IntN(4) == 0
	s.note("%d voters, %d non-voters, RTT %v, floor %v, keyless %v, no pipelines %v", voters, nonVoters, s.rtt, s.floor, keyless, noPipelines)
	return simcluster.Options{
		Seed: s.seed, Voters: voters, NonVoters: nonVoters, RTT: s.rtt, RestoreTime: 10 * ms, Won: s.won, Outer: s.mislead,
		Prepare: func(n *node) { n.Tracked, n.ApplyTime = true, oneOf(s.rand, 0, 0, 4*ms) },
		Raft:    func(_ *node, conf *raft.Config) { conf.TrailingLogs, conf.ShutdownOnRemove = 5, false },
		Network: func(_ *node, conf *raft.NetworkTransportConfig) {
			if noPipelines {
				conf.MaxRPCsInFlight = 1
			}
		},
		Plugin: func(_ *node, cfg *dynatune.Config) {
			cfg.Tuning.Floor = s.floor
			if keyless {
				cfg.Keys = nil
			}
		},
	}
}

func (s *schedule) won(e simcluster.Election) {
	s.clients.CheckLeases(e)
	s.transfers.noteWinner(e)
}

// start sets the clients and the meddlers going.
func (s *schedule) start() *client.History {
	for _, n := range s.Nodes {
		s.homes = append(s.homes, raft.Server{ID: n.ID, Address: n.Addr})
	}
	for _, n := range s.Nodes {
		s.Go(97*ms, func(int) {
			if n.Running() {
				s.meddler(n).meddle()
			}
		})
	}
	s.clients.Start(s.Cluster)
	return s.clients.NewHistory(s.began)
}

func (s *schedule) meddler(n *node) meddler { return meddler{s.mood, guardOf(n.Transport()), s.homes} }

func (s *schedule) recant() {
	for _, n := range s.Nodes {
		s.meddler(n).recant()
	}
}

// overture gives an occasion to each mistake that chance alone could leave out of a short run.
func (s *schedule) overture() {
	for _, scene := range []struct {
		mistake
		occasion func(leader *node)
	}{{notSent, s.transfer}, {notWaived, s.transfer}, {cutOff, s.fallBehind}, {pipeLost, s.fallBehind}, {falseNo, func(*node) {}}} {
		s.mood.set(nil)
		leader := s.Settle(time.Second)
		s.note("advisers err: %v", scene.mistake)
		s.mood.set(map[mistake]float64{scene.mistake: 1})
		scene.occasion(leader)
		time.Sleep(1200 * ms)
	}
}

// round begins with a short time of right advice, so that there is a leader with a lease to mislead.
func (s *schedule) round() {
	s.mood.set(nil)
	s.recant()
	if s.rand.IntN(3) > 0 {
		s.repair()
	}
	s.AwaitWrite(3 * time.Second)
	s.sleep(0, 500*ms)
	from := time.Now()
	s.note("advisers err: %v", s.mood.swing(s.rand))
	for range 2 {
		s.sleep(0, 400*ms)
		s.strike()
	}
	s.sleep(300*ms, 1200*ms)
	s.misled = append(s.misled, period{from, time.Now()})
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (s *schedule) sleep(least, most time.Duration) {
	time.Sleep(least + time.Duration(s.rand.Int64N(int64(most-least))))
}

func (s *schedule) noteAt(at time.Time, format string, args ...any) {
	s.notes = append(s.notes, fmt.Sprintf("%8.3fs ", at.Sub(s.began).Seconds())+fmt.Sprintf(format, args...))
}

func (s *schedule) note(format string, args ...any) { s.noteAt(time.Now(), format, args...) }
