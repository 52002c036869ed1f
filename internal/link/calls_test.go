package link

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

const (
	ms        = time.Millisecond
	ioTimeout = 10 * time.Second
)

var (
	a, b, c = raft.Server{ID: "a", Address: "A"}, raft.Server{ID: "b", Address: "B"}, raft.Server{ID: "c", Address: "C"}
	entries = &raft.AppendEntriesRequest{Term: 2, PrevLogEntry: 1}
	parcel  = raftfacts.Express("a", "A", nil)
)

// A rig is the board of server a, over a transport whose far ends the test plays.
type rig struct {
	*Board
	off atomic.Bool

	lock  sync.Mutex
	at    map[raft.ServerAddress]raft.ServerID // who listens where; the rest refuse
	takes map[lane]time.Duration               // an answer, if not a millisecond
	dead  int                                  // connections in the pool, on which a call hangs
	made  [lanes]int
}

func onRig(t *testing.T, f func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{at: map[raft.ServerAddress]raft.ServerID{"A": "a", "B": "b", "C": "c"}, takes: map[lane]time.Duration{}}
		group := work.New()
		r.Board = New(Config{
			Inner: inner{rig: r}, Work: group, CPU: sched.Of(nil), On: func() bool { return !r.off.Load() },
			Knock: func() *raft.AppendEntriesRequest { return parcel }, Moved: func() {}, Assented: func(raft.ServerID) {},
		})
		r.SetMembers([]raft.Server{a, b, c})
		f(t, r)
		group.Stop()
		time.Sleep(2 * ioTimeout)
	})
}

type inner struct {
	raft.Transport
	rig *rig
}

func (i inner) AppendEntries(_ raft.ServerID, to raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	l := queued
	if raftfacts.IsHeartbeat(req) {
		l = express
	}
	i.rig.lock.Lock()
	who, takes := i.rig.at[to], max(i.rig.takes[l], ms)
	if i.rig.made[l]++; i.rig.dead > 0 {
		i.rig.dead, takes = i.rig.dead-1, ioTimeout
	}
	i.rig.lock.Unlock()
	switch time.Sleep(takes); {
	case takes >= ioTimeout:
		resp.Term = 99 // a call that was left behind may still write
		return errors.New("timed out")
	case who == "":
		return syscall.ECONNREFUSED
	}
	*resp = raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ID: []byte(who)}, Term: req.Term, Success: true}
	return nil
}

func (r *rig) change(f func()) {
	r.lock.Lock()
	defer r.lock.Unlock()
	f()
}

func (r *rig) calls(l lane) (n int) {
	r.change(func() { n = r.made[l] })
	return n
}

// An appending is an append of raft's that runs beside the test.
type appending struct {
	resp raft.AppendEntriesResponse
	err  chan error
}

func (r *rig) append(term <-chan struct{}, to raft.Server) *appending {
	p := &appending{err: make(chan error, 1)}
	go func() { p.err <- r.Append(term, to, entries, &p.resp) }()
	return p
}

func (p *appending) endsWithin(limit time.Duration) (ended bool, err error) {
	select {
	case err := <-p.err:
		return true, err
	case <-time.After(limit):
		return false, nil
	}
}

func TestAppendWaitsForAnAbsentPeerUntilThereIsNoPointInIt(t *testing.T) {
	for name, tc := range map[string]struct {
		event    func(r *rig, term chan struct{})
		succeeds bool
		within   time.Duration
	}{
		"the peer is heard": {func(r *rig, _ chan struct{}) {
			r.change(func() { r.at["B"] = "b" })
			r.Returned("b", ms, true)
		}, true, 5 * ms},
		"a stock peer answers a heartbeat": {func(r *rig, _ chan struct{}) {
			r.change(func() { r.at["B"] = "b" })
			_ = r.Heartbeat(b, parcel, new(raft.AppendEntriesResponse))
		}, true, 5 * ms},
		"it is back without a word": {func(r *rig, _ chan struct{}) { r.change(func() { r.at["B"] = "b" }) }, true, longestWait + time.Second},
		"it gets a new address": {func(r *rig, _ chan struct{}) {
			r.change(func() { r.at["D"] = "b" })
			r.SetMembers([]raft.Server{a, {ID: "b", Address: "D"}, c})
		}, true, 5 * ms},
		"it is removed":              {func(r *rig, _ chan struct{}) { r.SetMembers([]raft.Server{a, c}) }, false, ms},
		"the term ends":              {func(_ *rig, term chan struct{}) { close(term) }, false, ms},
		"the node stops":             {func(r *rig, _ chan struct{}) { r.cfg.Work.Stop() }, false, ms},
		"the plugin is switched off": {func(r *rig, _ chan struct{}) { r.off.Store(true); r.Release(false, time.Second) }, false, ms},
		"a transfer begins":          {func(r *rig, _ chan struct{}) { r.Release(true, time.Second) }, false, ms},
	} {
		t.Run(name, func(t *testing.T) {
			onRig(t, func(t *testing.T, r *rig) {
				r.change(func() { delete(r.at, "B") })
				term := make(chan struct{})
				p := r.append(term, b)
				time.Sleep(time.Second)
				r.Release(false, time.Second)
				if ended, err := p.endsWithin(10 * time.Minute); ended || r.calls(queued) > 25 {
					t.Fatalf("the append ended (%v, %v), or made too many attempts: %d", ended, err, r.calls(queued))
				}
				tc.event(r, term)
				if ended, err := p.endsWithin(tc.within); !ended || (err == nil) != tc.succeeds {
					t.Errorf("ended: %v, with %v", ended, err)
				}
			})
		})
	}
}

func TestAppendThatAnAnsweringPeerNeverTakesFailsForRaftToSee(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.change(func() { r.takes[queued] = ioTimeout })
		p := r.append(nil, b)
		time.Sleep(time.Second)
		_ = r.Heartbeat(b, parcel, new(raft.AppendEntriesResponse))
		if ended, err := p.endsWithin(ioTimeout); !ended || err == nil || r.calls(queued) != 1 {
			t.Errorf("ended: %v, with %v, after %d attempts", ended, err, r.calls(queued))
		}
	})
}

func TestCallOnADeadConnectionIsMadeAgainAndItsLateEndTouchesNothing(t *testing.T) {
	for _, pool := range []int{1, 3, 5} {
		onRig(t, func(t *testing.T, r *rig) {
			r.Tend([]heartbeat.PeerStatus{{Peer: heartbeat.Peer{ID: "b", Addr: "B"}, Reachable: true, Heard: time.Now()}}, 2)
			time.Sleep(time.Second)
			r.change(func() { r.dead = pool })
			p := r.append(nil, b)
			time.Sleep(time.Second)
			r.Returned("b", ms, true)
			if ended, err := p.endsWithin(250 * ms); !ended || err != nil {
				t.Fatalf("with a pool of %d: ended: %v, with %v", pool, ended, err)
			}
			if time.Sleep(ioTimeout); p.resp.Term != entries.Term {
				t.Errorf("the response has become %+v", p.resp)
			}
		})
	}
}

func TestSlowCallToAPeerThatWasOnlyPausedIsNotMadeAgain(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.change(func() { r.takes[queued] = 410 * ms })
		p := r.append(nil, b)
		time.Sleep(400 * ms)
		r.Returned("b", ms, false)
		if _, err := p.endsWithin(time.Second); err != nil || r.calls(queued) != 1 {
			t.Errorf("%d attempts, and %v", r.calls(queued), err)
		}
	})
}

func TestOwnCallsAreBoundedHoweverOftenTheyAreTried(t *testing.T) {
	for name, tc := range map[string]struct {
		fault func(*rig)
		req   *raft.AppendEntriesRequest
		lane  lane
		most  int
	}{
		"a peer that refuses":      {func(r *rig) { delete(r.at, "B") }, parcel, express, 25},
		"a peer that says nothing": {func(r *rig) { r.takes[express] = ioTimeout }, parcel, express, budgets[express] + 10},
		"a peer whose disk hangs":  {func(r *rig) { r.takes[queued] = ioTimeout }, raftfacts.Parcel("a", nil), queued, 7},
	} {
		t.Run(name, func(t *testing.T) {
			onRig(t, func(t *testing.T, r *rig) {
				r.change(func() { tc.fault(r) })
				for range 3000 {
					go r.Own(b, tc.req, new(raft.AppendEntriesResponse)) //nolint:errcheck // most fail
					if tc.lane == queued {
						_ = r.Heartbeat(b, parcel, new(raft.AppendEntriesResponse))
					}
					time.Sleep(100 * ms)
				}
				if n := r.calls(tc.lane); n > tc.most || n < 2 {
					t.Errorf("%d calls in five minutes, want 2 to %d", n, tc.most)
				}
			})
		})
	}
}

func TestWarmingAddsCallsForADeadConnectionButNotForABusyPeer(t *testing.T) {
	for name, tc := range map[string]struct {
		takes       time.Duration
		dead        int
		least, most int
	}{"well": {ms, 0, 3, 3}, "busy": {800 * ms, 0, 3, 3}, "dead": {ms, 3, 4, 7}} {
		t.Run(name, func(t *testing.T) {
			onRig(t, func(t *testing.T, r *rig) {
				r.change(func() { r.takes[express], r.dead = tc.takes, tc.dead })
				for range 45 {
					r.Tend([]heartbeat.PeerStatus{{Peer: heartbeat.Peer{ID: "b", Addr: "B"}, Reachable: true, Heard: time.Now()}}, 2)
					time.Sleep(200 * ms)
				}
				if n := r.calls(express); n < tc.least || n > tc.most {
					t.Errorf("%d calls, want %d to %d", n, tc.least, tc.most)
				}
			})
		})
	}
}

func TestMembersAreFoundAtEachOthersAddresses(t *testing.T) {
	for _, shuffle := range []string{"acb", "bac", "bca", "cab", "cba"} {
		onRig(t, func(t *testing.T, r *rig) {
			for i, s := range []raft.Server{a, b, c} {
				r.at[s.Address] = raft.ServerID(shuffle[i : i+1])
			}
			for _, s := range []raft.Server{b, c} {
				p := r.append(nil, s)
				if ended, err := p.endsWithin(50 * ms); !ended || err != nil || string(p.resp.ID) != string(s.ID) {
					t.Errorf("in %s the append to %s ended: %v, with %v, from %q", shuffle, s.ID, ended, err, p.resp.ID)
				}
			}
		})
	}
}

func TestNeitherAStrangerNorACloneMovesAMember(t *testing.T) {
	for _, impostor := range []raft.ServerID{"x", "c"} {
		onRig(t, func(t *testing.T, r *rig) {
			r.at["B"] = impostor
			_ = r.Heartbeat(c, parcel, new(raft.AppendEntriesResponse))
			p := r.append(nil, b)
			for range 100 {
				time.Sleep(100 * ms)
				_ = r.Heartbeat(c, parcel, new(raft.AppendEntriesResponse))
			}
			if ended, _ := p.endsWithin(ms); ended || !slices.Equal([]raft.Server{r.Seat(b), r.Seat(c)}, []raft.Server{b, c}) {
				t.Errorf("with %q at b's address: the append ended: %v; the seats are %v and %v", impostor, ended, r.Seat(b), r.Seat(c))
			}
		})
	}
}

func TestMemberIsFoundAfterAnyShuffleOfAnyShuffle(t *testing.T) {
	servers := []raft.Server{a, b, c, {ID: "d", Address: "D"}, {ID: "e", Address: "E"}}
	random := rand.New(rand.NewPCG(1, 1))
	onRig(t, func(t *testing.T, r *rig) {
		r.SetMembers(servers)
		for range 300 {
			r.change(func() {
				for i, j := range random.Perm(len(servers)) {
					r.at[servers[i].Address] = servers[j].ID
				}
			})
			sought, before := servers[1+random.IntN(4)], r.calls(queued)
			p := r.append(nil, sought)
			if ended, err := p.endsWithin(time.Second); !ended || err != nil || string(p.resp.ID) != string(sought.ID) || r.calls(queued)-before > 2*len(servers) {
				t.Fatalf("in %v the append to %s ended: %v, with %v, after %d calls", r.at, sought.ID, ended, err, r.calls(queued)-before)
			}
		}
	})
}
