package link

import (
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/puppet"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

const (
	ms        = time.Millisecond
	ioTimeout = 10 * time.Second
)

var a, b, c = raft.Server{ID: "a", Address: "A"}, raft.Server{ID: "b", Address: "B"}, raft.Server{ID: "c", Address: "C"}

// A rig is the link of server a, over a transport whose far ends the test plays.
type rig struct {
	*Link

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
		conf := raft.DefaultConfig()
		conf.LocalID = a.ID
		g := guard.New(conf, inner{rig: r}, puppet.Layer(t, "a"), lease.NewBook("a", conf.HeartbeatTimeout), work.New())
		var err error
		if r.Link, err = New(g, sched.Of(nil), false); err != nil {
			t.Fatal(err)
		}
		r.OnStale = func(raft.ServerID, time.Duration) {}
		g.Start(r.Link, nil, nil, true)
		g.Attach(raftfacts.NewRaft(&puppet.Raft{Term: 2}, func(err error) { t.Error(err) }))
		g.SetOn(true)
		r.SetServers([]raft.Server{a, b, c})
		f(t, r)
		g.Stop()
		time.Sleep(2 * ioTimeout)
	})
}

// inner carries the link's own calls, which go through the guard.
type inner struct {
	raft.Transport
	rig *rig
}

func (inner) Consumer() <-chan raft.RPC     { return nil }
func (inner) LocalAddr() raft.ServerAddress { return a.Address }

func (i inner) AppendEntries(_ raft.ServerID, to raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	l := queued
	if raftfacts.IsHeartbeat(req) {
		l = express
	}
	who, err := i.rig.reach(to, l)
	*resp = *raftfacts.Receipt(who, nil)
	return err
}

// reach makes one call, and returns who has answered it.
func (r *rig) reach(to raft.ServerAddress, l lane) (raft.ServerID, error) {
	r.lock.Lock()
	who, takes := r.at[to], max(r.takes[l], ms)
	if r.made[l]++; r.dead > 0 {
		r.dead, takes = r.dead-1, ioTimeout
	}
	r.lock.Unlock()
	switch time.Sleep(takes); {
	case takes >= ioTimeout:
		return "", errors.New("timed out")
	case who == "":
		return "", syscall.ECONNREFUSED
	}
	return who, nil
}

// carry makes a call of raft's as the guard does. It succeeds only if the member has answered.
func (r *rig) carry(c guard.Call) error {
	var answered atomic.Bool
	c.Attempt = func(at raft.Server) error {
		who, err := r.reach(at.Address, kinds[c.Kind].lane)
		if err != nil {
			return err
		}
		if who != c.To.ID {
			return guard.Stranger{Asked: c.To.ID, Answered: who}
		}
		answered.Store(true)
		return nil
	}
	err := r.Carry(c)
	if err == nil && !answered.Load() {
		panic("the link reports a success that no attempt has had")
	}
	return err
}

func (r *rig) heartbeat(to raft.Server) { _ = r.carry(guard.Call{Kind: guard.Heartbeat, To: to}) }

func (r *rig) own(kind guard.Kind, to raft.Server) { _, _ = r.g.Ask(kind, to, []byte{0}) }

// seat returns where a member has last answered.
func (r *rig) seat(s raft.Server) raft.Server {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.lines[s.ID].lastSeen(s)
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
type appending struct{ err chan error }

func (r *rig) append(term <-chan struct{}, to raft.Server) *appending {
	p := &appending{err: make(chan error, 1)}
	go func() { p.err <- r.carry(guard.Call{Kind: guard.Append, To: to, Moot: term}) }()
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
			r.Returned(heartbeat.Return{From: "b", RTT: ms, Restarted: true})
		}, true, 5 * ms},
		"a stock peer answers a heartbeat": {func(r *rig, _ chan struct{}) {
			r.change(func() { r.at["B"] = "b" })
			r.heartbeat(b)
		}, true, 5 * ms},
		"it is back without a word": {func(r *rig, _ chan struct{}) { r.change(func() { r.at["B"] = "b" }) }, true, longestWait + time.Second},
		"it gets a new address": {func(r *rig, _ chan struct{}) {
			r.change(func() { r.at["D"] = "b" })
			r.SetServers([]raft.Server{a, {ID: "b", Address: "D"}, c})
		}, true, 5 * ms},
		"it is removed":              {func(r *rig, _ chan struct{}) { r.SetServers([]raft.Server{a, c}) }, false, ms},
		"the term ends":              {func(_ *rig, term chan struct{}) { close(term) }, false, ms},
		"the node stops":             {func(r *rig, _ chan struct{}) { r.g.Stop() }, false, ms},
		"the plugin is switched off": {func(r *rig, _ chan struct{}) { r.g.SetOn(false); r.Release(false, time.Second) }, false, ms},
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
		r.heartbeat(b)
		if ended, err := p.endsWithin(ioTimeout); !ended || err == nil || r.calls(queued) != 1 {
			t.Errorf("ended: %v, with %v, after %d attempts", ended, err, r.calls(queued))
		}
	})
}

func TestCallOnADeadConnectionIsMadeAgain(t *testing.T) {
	for _, pool := range []int{1, 3, 5} {
		onRig(t, func(t *testing.T, r *rig) {
			r.Tend([]heartbeat.PeerStatus{{Peer: heartbeat.Peer{ID: "b", Addr: "B"}, Reachable: true, Heard: time.Now()}}, 2)
			time.Sleep(time.Second)
			r.change(func() { r.dead = pool })
			p := r.append(nil, b)
			time.Sleep(time.Second)
			r.Returned(heartbeat.Return{From: "b", RTT: ms, Restarted: true})
			if ended, err := p.endsWithin(250 * ms); !ended || err != nil {
				t.Fatalf("with a pool of %d: ended: %v, with %v", pool, ended, err)
			}
		})
	}
}

func TestSlowCallToAPeerThatWasOnlyPausedIsNotMadeAgain(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.change(func() { r.takes[queued] = 410 * ms })
		p := r.append(nil, b)
		time.Sleep(400 * ms)
		r.Returned(heartbeat.Return{From: "b", RTT: ms})
		if _, err := p.endsWithin(time.Second); err != nil || r.calls(queued) != 1 {
			t.Errorf("%d attempts, and %v", r.calls(queued), err)
		}
	})
}

func TestOwnCallsAreBoundedHoweverOftenTheyAreTried(t *testing.T) {
	for name, tc := range map[string]struct {
		fault func(*rig)
		kind  guard.Kind
		lane  lane
		most  int
	}{
		"a peer that refuses":      {func(r *rig) { delete(r.at, "B") }, guard.Express, express, 25},
		"a peer that says nothing": {func(r *rig) { r.takes[express] = ioTimeout }, guard.Express, express, budgets[express] + 10},
		"a peer whose disk hangs":  {func(r *rig) { r.takes[queued] = ioTimeout }, guard.Greeting, queued, 7},
	} {
		t.Run(name, func(t *testing.T) {
			onRig(t, func(t *testing.T, r *rig) {
				r.change(func() { tc.fault(r) })
				for range 3000 {
					go r.own(tc.kind, b)
					if tc.lane == queued {
						r.heartbeat(b)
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
				if ended, err := p.endsWithin(50 * ms); !ended || err != nil {
					t.Errorf("in %s the append to %s ended: %v, with %v", shuffle, s.ID, ended, err)
				}
			}
		})
	}
}

func TestNeitherAStrangerNorACloneMovesAMember(t *testing.T) {
	for _, impostor := range []raft.ServerID{"x", "c"} {
		onRig(t, func(t *testing.T, r *rig) {
			r.at["B"] = impostor
			r.heartbeat(c)
			p := r.append(nil, b)
			for range 100 {
				time.Sleep(100 * ms)
				r.heartbeat(c)
			}
			if ended, _ := p.endsWithin(ms); ended || !slices.Equal([]raft.Server{r.seat(b), r.seat(c)}, []raft.Server{b, c}) {
				t.Errorf("with %q at b's address: the append ended: %v; the seats are %v and %v", impostor, ended, r.seat(b), r.seat(c))
			}
		})
	}
}

func TestMemberIsFoundAfterAnyShuffleOfAnyShuffle(t *testing.T) {
	servers := []raft.Server{a, b, c, {ID: "d", Address: "D"}, {ID: "e", Address: "E"}}
	random := rand.New(rand.NewPCG(1, 1))
	onRig(t, func(t *testing.T, r *rig) {
		r.SetServers(servers)
		for range 300 {
			r.change(func() {
				for i, j := range random.Perm(len(servers)) {
					r.at[servers[i].Address] = servers[j].ID
				}
			})
			sought, before := servers[1+random.IntN(4)], r.calls(queued)
			p := r.append(nil, sought)
			if ended, err := p.endsWithin(time.Second); !ended || err != nil || r.calls(queued)-before > 2*len(servers) {
				t.Fatalf("in %v the append to %s ended: %v, with %v, after %d calls", r.at, sought.ID, ended, err, r.calls(queued)-before)
			}
		}
	})
}

func TestARefusedCallIsNotRepeatedAsIfItHadMetADeadConnection(t *testing.T) {
	for failure, want := range map[error]int32{syscall.ECONNREFUSED: 1, syscall.Errno(10061): 1, syscall.EPIPE: poolAttempts} {
		onRig(t, func(t *testing.T, r *rig) {
			var attempts atomic.Int32
			err := r.Carry(guard.Call{Kind: guard.Question, To: b, Attempt: func(raft.Server) error {
				attempts.Add(1)
				return &net.OpError{Op: "dial", Err: failure}
			}})
			if !errors.Is(err, failure) || attempts.Load() != want {
				t.Errorf("got %v after %d attempts, want %v after %d", err, attempts.Load(), failure, want)
			}
		})
	}
}
