package compared

import (
	"context"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/campaign"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

const (
	trailingLogs = 5
	// Raft can send a follower one snapshot again and again, as fast as it is restored.
	restoreTime = 50 * ms
)

// A run is what became of a schedule on one side.
type run struct {
	deadSnapshot      bool
	hungDisk          bool // of a leader, which then stays under UnguardedReads
	readings          []reading
	done              []fault.Kind
	violations        []string
	backstops         []string
	timeline          []string
	handovers, stalls int
}

func (r run) stuckIn() (span string, is bool) {
	for _, each := range r.readings {
		if each.figure == stuck && each.value > 0 {
			return each.span, true
		}
	}
	return "", false
}

// perform runs the schedule once. The trial varies the fate of the packets.
func (sch schedule) perform(t *testing.T, stock bool, trial int) (r run) {
	campaign.InBubble(t, func(*testing.T) {
		s := sch.newStage(stock, trial)
		for i, e := range sch.episodes {
			if !s.play(fmt.Sprint("episode ", i+1), e, &r) {
				break
			}
		}
		r.deadSnapshot, r.hungDisk = s.deadSnapshot, s.hungDisk
		if !s.miscounted {
			r.violations = s.Violations()
		}
		s.mu.Lock()
		r.timeline, r.backstops = slices.Clone(s.timeline), slices.Clone(s.backstops)
		r.handovers, r.stalls = len(s.handovers), len(s.stalls)
		s.mu.Unlock()
		s.Close()
	})
	return r
}

// boot starts clusters until the seed's node wins the first election. Who leads decides
// much in a mixed group and in the line of succession, and reruns should face the same.
func (sch schedule) boot(rec *recorder, opts simcluster.Options) *simcluster.Cluster {
	for tries := 1; ; tries++ {
		rec.restart()
		c := simcluster.New(opts)
		e, ok := c.AwaitElection(0, time.Minute)
		if !ok || e.Node.Index == int(sch.seed)%opts.Voters || tries == 4*opts.Voters {
			return c
		}
		c.Close()
	}
}

func (sch schedule) newStage(stock bool, trial int) *stage {
	shape, rec := sch.shape, &recorder{next: make(chan struct{}, 1)}
	s := &stage{recorder: rec, shape: shape, link: simnet.Link{Delay: shape.rtt / 2}, stalled: make(map[fault.Kind]time.Duration), resumes: make(map[*node]time.Time)}
	s.Cluster = sch.boot(rec, simcluster.Options{
		Seed: sch.seed<<8 + uint64(trial), Voters: shape.voters, RTT: shape.rtt, SnapshotSize: shape.snapshotSize(),
		RestoreTime: restoreTime,
		Committed:   rec.committed,
		Won:         func(e simcluster.Election) { rec.elected(e.Node, e.Term) },
		Prepare: func(n *node) {
			n.Stock, n.Batching = stock || slices.Contains(shape.stock, n.Index), shape.batching
			n.Tracked, n.SharesStore = shape.batching || shape.evidence, shape.evidence // only TrackFSM sees a batch
			n.Disk.SetMonotonic(shape.monotonic)
			if shape.monotonic {
				n.Disk.ReturnLostEntries()
			}
			if stock {
				n.Disk.SpareThePanic()
			}
		},
		Raft: func(n *node, conf *raft.Config) {
			simcluster.Multiply(float64(shape.multiplier))(n, conf)
			conf.NotifyCh = n.NotifyCh()
			if conf.TrailingLogs = trailingLogs; *raftLog {
				conf.Logger = rec.logger(n).Named("raft")
			}
		},
		Network: func(_ *node, conf *raft.NetworkTransportConfig) {
			if shape.noPipelines {
				conf.MaxRPCsInFlight = 1
			}
		},
		Plugin: func(n *node, cfg *dynatune.Config) {
			if cfg.Raft.Logger = rec.logger(n); shape.agreedKeys {
				cfg.Keys = nil
			}
			cfg.Rebalance, cfg.UnguardedReads = shape.rebalance, shape.unguarded
			dial := cfg.Dial
			cfg.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
				rec.probes.Add(1)
				return dial(ctx, network, addr)
			}
		},
	})
	s.applyLink()
	s.Net.SetSilentEnds(shape.silentEnds)
	s.line = slices.Clone(s.Nodes)
	if nodes := slices.Clone(s.Nodes); shape.unguarded {
		rec.nodes.Store(&nodes)
	}
	for _, n := range s.Nodes {
		n.Host.SetBandwidth(shape.uplink << 20)
		s.homes, s.hosts = append(s.homes, n.Addr), append(s.hosts, n.Host)
	}
	s.Settle(2 * time.Second)
	s.WriteEvery(writeEvery)
	s.Go(usualGap, func(int) { s.sampleConnections() })
	s.Go(time.Second, func(int) { s.endSnapshotLoops() })
	s.awaitLeader()
	return s
}

// play adds an episode's readings to r, and reports whether the group is fit for another.
func (s *stage) play(name string, e episode, r *run) bool {
	time.Sleep(time.Second)
	s.takePeak()
	s.sampleConnections()
	s.wasStuck, s.writesFailed = false, false
	s.looped.Store(false)
	s.stale.Store(false)
	var marks []mark
	for _, m := range e.moves {
		// A move that found no leader has met another situation. The wait for it counts from the moves before.
		if began := s.strike(m); !s.wasStuck || marks == nil {
			marks = append(marks, began)
		}
		if s.unplanned {
			r.readings = append(r.readings, readFlag(name, stuck, true))
			return false
		}
		if !s.backedOut {
			r.done = append(r.done, m.kind)
		}
	}
	time.Sleep(e.hold)
	// Traffic is read now, when both sides have been watched for as long.
	r.readings = append(r.readings, s.readTraffic(name, marks[0])...)
	if s.shape.uplink > 0 {
		s.awaitFollowers()
	}
	calm := s.awaitCalm()
	if !calm && (s.stockServerDeposesItself() || s.laggardLeadsStockServers()) {
		return false
	}
	r.readings = append(r.readings, readFlag(name, stuck, !calm))
	if s.shape.unguarded {
		r.readings = append(r.readings, readFlag(name, staleFlag, s.stale.Load()))
	}
	if calm && !s.wasStuck { // it is no merit to hold no election while nothing commits
		r.readings = append(r.readings, s.readElections(name, marks[0]))
	}
	// A gain at one move must not hide a loss at a later one.
	for i, from := range marks {
		since := s.readOutage(fmt.Sprintf("%s, from move %d", name, i+1), from)
		since.overlaps = i > 0
		r.readings = append(r.readings, since)
	}

	name += ", repair"
	// Sending nodes home may restart the leader on one side only.
	from, alike := s.mark(), s.reseated == nil
	s.repair()
	whole := !s.unplanned && s.awaitWhole()
	needlessLoop := s.looped.Load() && !s.writesFailed
	r.readings = append(r.readings, readFlag(name, stuck, !whole && !s.awaitCalm()), readFlag(name, behind, !whole || needlessLoop))
	// A side that leaves a member behind has saved itself the snapshot.
	if alike && whole {
		r.readings = append(r.readings, s.readElections(name, from), s.readOutage(name, from))
	}
	// A call to a peer that said nothing keeps its connection until it times out.
	s.grants = slices.DeleteFunc(s.grants, func(g grant) bool {
		return g.allowance != spareConnections || g.figure != connections || g.until.Before(marks[0].at)
	})
	for i := range s.grants {
		s.grants[i].until = from.at.Add(simcluster.IOTimeout)
	}
	s.spared, s.slowed = 0, nil
	return whole
}

// stockServerDeposesItself reports whether, in a mixed group, the last two elections went to stock servers at other members'
// addresses. Such a server votes for itself twice, and steps down at its own append, before any other server's timer has fired.
func (s *stage) stockServerDeposesItself() bool {
	all := s.Elections()
	inPlace := func(e simcluster.Election) bool { return !e.Node.Stock || e.Node.Addr == s.homes[e.Node.Index] }
	mixed := slices.ContainsFunc(s.Nodes, func(n *node) bool { return !n.Stock })
	return mixed && len(all) > 2 && !slices.ContainsFunc(all[len(all)-2:], inPlace)
}

// laggardLeadsStockServers reports whether a server whose state machine lags leads from another member's address, as only one with
// the plugin can, and has only stock servers beside it. Those cannot show that they would do better.
func (s *stage) laggardLeadsStockServers() bool {
	leader := s.Leader()
	if leader == nil || leader.Stock || leader.Addr == s.homes[leader.Index] {
		return false
	}
	return leader.Raft().Stats()["fsm_pending"] != "0" && len(s.shape.stock) == s.shape.voters-1
}

// awaitCalm waits until commits follow each other, and reports whether there was any at all.
func (s *stage) awaitCalm() bool {
	began := time.Now()
	for inARow := 0; time.Since(began) < s.stuckAfter(); {
		if !s.awaitCommit(time.Second) {
			inARow = 0
		} else if inARow++; inARow == 2 {
			return true
		}
	}
	return s.lastCommit().at.After(began)
}

func readFlag(span string, f figure, is bool) reading {
	r := reading{topic: topic{span, f}}
	if is {
		r.value = 1
	}
	return r
}

func (s *stage) read(span string, f figure, from mark, value float64) reading {
	return reading{topic: topic{span, f}, value: value, allowed: s.allowed(f, from)}
}

func (s *stage) readOutage(span string, from mark) reading {
	return s.read(span, outage, from, s.outage(from.at, time.Now()).Seconds())
}

func (s *stage) readElections(span string, from mark) reading {
	return s.read(span, elections, from, float64(s.mark().elections-from.elections))
}

func (s *stage) readTraffic(span string, from mark) []reading {
	s.allowSteadyTraffic(from)
	readings := []reading{s.read(span, dials, from, float64(s.mark().dials-from.dials)/float64(s.shape.voters))}
	// With silent ends a server keeps every connection that it ever had, so their number only repeats the dials.
	if !s.shape.silentEnds {
		readings = append(readings, s.read(span, connections, from, float64(s.takePeak())))
	}
	return readings
}
