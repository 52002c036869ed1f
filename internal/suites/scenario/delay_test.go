package scenario

import (
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// A thinLink carries 150 KB/s to one server. Large appends share it, and delay small calls by 400 ms.
type thinLink struct {
	to           atomic.Pointer[raft.ServerID]
	active, sent atomic.Int64
}

type overThinLink struct {
	*raft.NetworkTransport
	link *thinLink
}

func (o overThinLink) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if to, left := o.link.to.Load(), raftfacts.Size(req); to != nil && *to == id && left > 64<<10 {
		o.link.sent.Add(1)
		o.link.active.Add(1)
		defer o.link.active.Add(-1)
		for began := time.Now(); left > 0 && o.link.to.Load() != nil; left -= 1500 / o.link.active.Load() {
			if time.Sleep(10 * ms); time.Since(began) > simcluster.IOTimeout {
				return os.ErrDeadlineExceeded
			}
		}
	} else if to != nil && *to == id && o.link.active.Load() > 0 {
		time.Sleep(400 * ms)
	}
	return o.NetworkTransport.AppendEntries(id, target, req, resp)
}

func TestLargeAppendCrossesAThinLinkAsWithStock(t *testing.T) {
	for name, stock := range map[string]bool{"stock": true, "plugin": false} {
		t.Run(name, func(t *testing.T) {
			var link thinLink
			wrap := func(_ *node, inner *raft.NetworkTransport) raft.Transport { return overThinLink{inner, &link} }
			harness.Simulate(t, options{Stock: stock, Network: noPipelines, Wrap: wrap}, func(s *Sim) {
				f, began := s.Follower(), time.Now()
				link.to.Store(&f.ID)
				defer func() {
					s.Logf("%v, %d copies", time.Since(began), link.sent.Load())
					link.to.Store(nil)
					time.Sleep(time.Second)
				}()
				s.Must(s.Incumbent.Write("k", string(make([]byte, 1<<20)), time.Second))
				awaitCaughtUp(s, f, 12*time.Second)
			})
		})
	}
}

// Raft's lease is 500 ms. The answers that would renew it come with promises that
// have run out.
func TestLateAnswersCostNoMoreElectionsThanWithStock(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	// A simulated pause does not stop raft's own timers. If the last answer before it is
	// 80 ms old, they end the lease while nothing else runs, and the trial shows nothing.
	pause := func(s *Sim) (valid bool) {
		for _, n := range s.Nodes {
			n.Host.Pause()
			defer n.Host.Resume()
		}
		time.Sleep(420 * ms)
		return s.Undisturbed()
	}
	for name, delay := range map[string]func(*Sim) bool{
		"every node pauses for 420 ms": pause,
		"RTT steps to 450 ms":          func(s *Sim) bool { s.SetRTT(450 * ms); return true },
		"RTT steps to 500 ms":          func(s *Sim) bool { s.SetRTT(500 * ms); return true },
	} {
		for _, load := range []string{"idle", "writes", "reads"} {
			t.Run(name+"/"+load, func(t *testing.T) {
				harness.NeedsFullRun(t)
				t.Parallel()
				deposed := func(stock bool, count int) (n int) {
					void := 0
					harness.Trials(t, count, options{RTT: 100 * ms, Stock: stock}, func(s *Sim) {
						switch load {
						case "writes":
							s.Steady()
						case "reads":
							s.Go(20*ms, func(int) { s.Incumbent.Raft().VerifyLeader() })
							time.Sleep(s.Between(500*ms, 700*ms))
						}
						if !delay(s) {
							void++
						} else if time.Sleep(5 * time.Second); !s.Undisturbed() {
							n++
						}
					})
					if void > count*harness.Scale()/5 {
						t.Errorf("raft's lease ended during %d pauses", void)
					}
					return n
				}
				plugin, stock := deposed(false, 20), deposed(true, 20)
				if plugin > stock { // either side loses a leader now and then, so only a large sample can tell them apart
					plugin, stock = deposed(false, 1500), deposed(true, 1500)
				}
				if t.Logf("%d leaders were deposed; with stock %d", plugin, stock); plugin > stock {
					t.Fail()
				}
			})
		}
	}
}

// Only the leader's link is slow, so either follower would make a good leader.
// Each promise has run out on arrival, so the gate must let raft's lease end.
func TestLeaderWhoseAnswersAlwaysComeTooLateIsReplaced(t *testing.T) {
	harness.NeedsFullRun(t)
	t.Parallel()
	plugin, stock := harness.Versus(t, 3, options{Raft: harness.LeaseOf(time.Second)}, func(s *Sim) time.Duration {
		for rtt := 10 * ms; rtt <= 1200*ms; rtt += 10 * ms {
			for _, f := range s.Without(s.Incumbent) {
				s.Net.SetLink(s.Incumbent.Host, f.Host, simnet.Link{Delay: rtt / 2})
				s.Net.SetLink(f.Host, s.Incumbent.Host, simnet.Link{Delay: rtt / 2})
			}
			time.Sleep(300 * ms)
		}
		began := time.Now()
		for ; time.Since(began) < time.Minute; time.Sleep(10 * ms) {
			if l := s.Leader(); l != nil && l.Write("k", "v", 5*time.Second) == nil {
				break
			}
		}
		return time.Since(began)
	})
	if plugin.Max() > stock.Max()+10*time.Second {
		t.Errorf("nothing committed for %v; with stock for %v", plugin.Max(), stock.Max())
	}
}

// loseInBursts loses bursts that no timing can turn into an election. Random bursts on
// every link could hide the leader from a quorum for Et, and an election would then be right.
func loseInBursts(s *Sim) {
	s.Helper()
	burst := func(length time.Duration, followers ...*node) {
		for _, way := range []fault.Direction{fault.Outward, fault.Inward} {
			fault.Cut(s.Net, s.Incumbent.Host, followers, simnet.Both, way)
			time.Sleep(length)
			s.Net.HealAll()
			time.Sleep(400 * ms)
		}
	}
	// The first Et covers two lost heartbeats. A longer burst teaches each follower in turn.
	followers := s.Without(s.Incumbent)
	burst(25*ms, followers...)
	for _, f := range followers {
		burst(100*ms, f)
	}
	// Such bursts may now hit all at once, and one follower may lose anything besides.
	unlucky := s.Follower()
	bursty := simnet.Link{Delay: ms / 2, Loss: 0.05, Burst: 4}
	for _, n := range s.Without(unlucky) {
		s.Net.SetLink(n.Host, unlucky.Host, bursty)
		s.Net.SetLink(unlucky.Host, n.Host, bursty)
	}
	for length := 10 * ms; length <= 100*ms; length += 10 * ms {
		burst(length, followers...)
	}
}

func TestNetworkThatWorsensCausesNoElection(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	harness.NeedsFullRun(t)
	for name, worsen := range map[string]func(*Sim){
		"RTT steps from 1 to 200 ms": func(s *Sim) { s.SetRTT(200 * ms) },
		"RTT steps from 1 to 400 ms": func(s *Sim) { s.SetRTT(400 * ms) },
		"jitter of 15 ms on 10 ms":   func(s *Sim) { s.Net.SetLinks(simnet.Link{Delay: 10 * ms, Jitter: 15 * ms}) },
		"loss in bursts":             loseInBursts,
		"reordering and duplicates":  func(s *Sim) { s.Net.SetLinks(simnet.Link{Delay: ms / 2, Reorder: 0.1, Duplicate: 0.1}) },
	} {
		for rule, cfg := range map[string]tuning.Config{"default": {}, "jitter only": tuning.JitterOnly()} {
			t.Run(name+"/"+rule, func(t *testing.T) {
				t.Parallel()
				opts := options{Plugin: func(_ *node, c *dynatune.Config) { c.Tuning = cfg }}
				elections := func(stock bool) (count uint64) {
					opts.Stock = stock
					harness.Trials(t, 3, opts, func(s *Sim) {
						s.Steady()
						worsen(s)
						time.Sleep(30 * time.Second)
						count += s.Term() - s.IncumbentTerm
					})
					return count
				}
				if plugin, stock := elections(false), elections(true); plugin > 0 {
					t.Errorf("%d elections; stock had %d", plugin, stock)
				}
			})
		}
	}
}

// When a switch restarts, the followers lose each other as well as the leader.
// As it returns, their reports race the leader's next heartbeat.
func TestNetworkThatBlinksCausesNoElection(t *testing.T) {
	t.Parallel()
	for name, who := range map[string]func(*Sim) []*node{
		"every node":            func(s *Sim) []*node { return s.Nodes },
		"a quorum of followers": func(s *Sim) []*node { return s.Followers()[:len(s.Nodes)/2+1] },
	} {
		for _, opts := range []options{{}, {Voters: 5, RTT: 20 * ms}} {
			t.Run(fmt.Sprint(name, "/", opts.Voters), func(t *testing.T) {
				t.Parallel()
				harness.Trials(t, 12, opts, func(s *Sim) {
					s.Steady()
					for _, n := range who(s) {
						s.Net.Isolate(n.Host, simnet.Both)
					}
					time.Sleep(s.Between(60*ms, 300*ms))
					s.Net.HealAll()
					time.Sleep(2 * time.Second)
					s.WantNoElection()
				})
			})
		}
	}
}

// No promise on UDP outlasts such a round trip, but Consul's time-outs do.
func TestRoundTripThatOutgrowsThePromiseCausesNoElection(t *testing.T) {
	t.Parallel()
	for _, udp := range []bool{true, false} {
		plugin, stock := harness.Versus(t, 2, options{Raft: simcluster.Multiply(5)}, func(s *Sim) time.Duration {
			if !udp {
				s.Net.Isolate(s.Incumbent.Host, simnet.UDP)
			}
			time.Sleep(5 * time.Second)
			s.WriteEvery(200 * ms)
			s.SetRTT(2200 * ms)
			time.Sleep(15 * time.Second)
			s.WantNoElection()
			return s.Outage()
		})
		// Raft's pipeline makes a write wait for up to one round trip more.
		if plugin.Max() > 2*2200*ms {
			t.Errorf("UDP %v: a write took up to %v; with stock %v", udp, plugin.Max(), stock.Max())
		}
	}
}
