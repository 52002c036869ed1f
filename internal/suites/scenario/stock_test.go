package scenario

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// These are the smallest cases in which stock raft fails one of the chaos test's
// checks. Each also shows that the plugin does not.

// Raft counts non-voters' answers for VerifyLeader.
func TestStockVerifiesADeposedLeader(t *testing.T) {
	for _, stock := range []bool{false, true} {
		harness.Simulate(t, options{Stock: stock, NonVoters: 1}, func(s *Sim) {
			target := s.Heir()
			target.Raft().RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
				if o.Data == raft.Candidate {
					s.Split(s.Incumbent, s.Nodes[3])
				}
				return false
			}))
			s.Incumbent.Raft().LeadershipTransferToServer(target.ID, target.Addr)
			s.Successor()
			s.Must(target.Write("k", "new", time.Second))
			if stale := s.Incumbent.Raft().VerifyLeader().Error() == nil; stale != stock {
				s.Errorf("stock %v: VerifyLeader passed %v", stock, stale)
			}
		})
	}
}

// Raft's heartbeat fast path stores a term beside the main loop (hashicorp/raft#695).
func TestStockLetsATermGoBack(t *testing.T) {
	for _, stock := range []bool{false, true} {
		harness.Simulate(t, options{Stock: stock}, func(s *Sim) {
			f := s.Follower()
			s.Net.Cut(s.Incumbent.Host, f.Host, simnet.Both)
			client := s.Add()
			client.Stock = true
			client.Start()
			send := func(req *raft.AppendEntriesRequest) {
				req.RPCHeader = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(s.Incumbent.ID), Addr: []byte(s.Incumbent.Addr)}
				_ = client.Impostor().AppendEntries(f.ID, f.Addr, req, new(raft.AppendEntriesResponse))
			}
			// A heartbeat's write of its term is overtaken by that of a later append.
			f.Disk.SetLatency(100 * ms)
			go send(&raft.AppendEntriesRequest{Term: s.IncumbentTerm + 1})
			time.Sleep(10 * ms)
			f.Disk.Repair()
			send(&raft.AppendEntriesRequest{Term: s.IncumbentTerm + 2, PrevLogEntry: 1, PrevLogTerm: 1})
			time.Sleep(200 * ms)
			if fell := f.Raft().CurrentTerm() < s.IncumbentTerm+2; fell != stock {
				s.Errorf("stock %v: the term went back %v", stock, fell)
			}
		})
	}
}

// Raft stops reading a pipeline at its first failed answer. If its sender then
// picks another send over that news, which is a matter of chance, stock raft never
// replicates to that follower again.
func TestStockWedgesAFailedPipeline(t *testing.T) {
	const failures = 20
	for _, stock := range []bool{false, true} {
		harness.Simulate(t, options{Stock: stock, RTT: 100 * ms}, func(s *Sim) {
			s.WriteEvery(20 * ms)
			f, wedged := s.Follower(), false
			for i := 0; i < failures && !wedged; i++ {
				time.Sleep(500 * ms)
				f.Disk.Fail()
				time.Sleep(200 * ms)
				f.Disk.Repair()
				mark := s.Incumbent.Raft().LastIndex()
				for end := time.Now().Add(5 * time.Second); f.Raft().LastIndex() < mark && !wedged; time.Sleep(50 * ms) {
					wedged = time.Now().After(end)
				}
			}
			if wedged != stock {
				s.Errorf("stock %v: wedged %v", stock, wedged)
			}
		})
	}
}
