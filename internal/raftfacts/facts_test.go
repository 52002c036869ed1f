package raftfacts

import (
	"errors"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
)

func TestSpeaksAgreesWithRaft(t *testing.T) {
	follow(t, func(r *rig) {
		for v := raft.ProtocolVersion(-1); v <= raft.ProtocolVersionMax+1; v++ {
			err := r.call(&raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: v}}).Error
			if Speaks(raft.ProtocolVersionMax, v) == errors.Is(err, raft.ErrUnsupportedProtocol) {
				r.Errorf("version %d: raft says %v", v, err)
			}
		}
	})
}

func TestStatsGiveTheEndOfTheLog(t *testing.T) {
	follow(t, func(r *rig) {
		r.extend(4, 5)
		if got := r.facts.LastLog(); got != (Position{2, 5}) {
			r.Errorf("after an append: %+v", got)
		}
		members := raft.EncodeConfiguration(raft.Configuration{Servers: r.facts.Servers()})
		answer := make(chan raft.RPCResponse, 1)
		r.loop <- raft.RPC{Reader: strings.NewReader(""), RespChan: answer, Command: &raft.InstallSnapshotRequest{
			RPCHeader: peer, SnapshotVersion: 1, Term: 3, LastLogTerm: 3, LastLogIndex: 90, Configuration: members, ConfigurationIndex: 1,
		}}
		r.must((<-answer).Error)
		if got := r.facts.LastLog(); got != (Position{3, 90}) {
			r.Errorf("after a snapshot: %+v", got)
		}
	})
}

func TestLoopWaitsExactlyWhenTheQueueToTheFSMIsFull(t *testing.T) {
	follow(t, func(r *rig) {
		r.extend(2*fsmQueue, 0)
		r.applyTime.Store(int64(100 * ms))
		defer r.applyTime.Store(0)
		for commit := uint64(2); ; commit++ {
			busy, began := r.facts.FSMBusy(), time.Now()
			r.extend(0, commit)
			if synctest.Wait(); busy != (time.Since(began) > 0) {
				r.Fatalf("at entry %d FSMBusy was %v, and the loop waited %v", commit, busy, time.Since(began))
			} else if busy {
				return
			}
		}
	})
}

func TestReplayShowsOnlyAsAGap(t *testing.T) {
	follow(t, func(r *rig) {
		r.extend(100, 0)
		r.readTime.Store(int64(ms))
		go r.extend(0, 101)
		time.Sleep(90 * ms)
		if got := r.facts.Progress(); got.Replaying() != 101 || r.idle() {
			r.Errorf("during the replay: %+v", got)
		}
		if time.Sleep(20 * ms); r.facts.Progress().Replaying() != 0 {
			r.Errorf("after it: %+v", r.facts.Progress())
		}
	})
}

func TestFastPathAnswersBeforeItReturnsAndNamesItsSender(t *testing.T) {
	follow(t, func(r *rig) {
		header, _ := UnpackHeader("b", PackHeader(peer, 100))
		answer := make(chan raft.RPCResponse, 1)
		if r.fast(raft.RPC{Command: Heartbeat(header, 2), RespChan: answer}); len(answer) == 0 {
			r.Fatal("no answer")
		}
		resp := (<-answer).Response.(*raft.AppendEntriesResponse)
		if !resp.Success || string(resp.ID) != "a" {
			r.Errorf("%+v", resp)
		}
	})
}

func TestRaftIsLoyalForItsTimeoutUnlessAVoteIsFlagged(t *testing.T) {
	follow(t, func(r *rig) {
		vote := func(flagged bool) bool {
			rival := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, Addr: []byte("c")}
			req := &raft.RequestVoteRequest{RPCHeader: rival, Term: 3, LastLogTerm: 2, LeadershipTransfer: flagged}
			return r.call(req).Response.(*raft.RequestVoteResponse).Granted
		}
		if !r.facts.Follows("b", 2) || r.facts.Follows("c", 2) || r.facts.Follows("b", 3) {
			r.Error("want it to follow b in term 2, and nobody else")
		}
		if time.Sleep(time.Second - ms); vote(false) || !vote(true) {
			r.Error("want only the flagged vote granted")
		}
	})
}

func TestTimeoutNowMakesAFollowerStandAtOnce(t *testing.T) {
	follow(t, func(r *rig) {
		r.call(&raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}})
		if synctest.Wait(); r.raft.State() != raft.Leader || r.raft.CurrentTerm() != 3 {
			r.Errorf("it is a %v in term %d", r.raft.State(), r.raft.CurrentTerm())
		}
	})
}

func TestLeaderIgnoresAPromiseAndKeepsItsPace(t *testing.T) {
	lead(t, func(r *rig) {
		var heartbeats, last, gap atomic.Int64
		last.Store(time.Now().UnixNano())
		r.answerWith(func(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) {
			now := time.Now().UnixNano()
			gap.Store(max(gap.Load(), now-last.Swap(now)))
			if SetPromise(resp, 50*ms, 40*ms); IsHeartbeat(req) {
				heartbeats.Add(1)
			}
			if promise, timeout, ok := Promise(resp); promise != 50*ms || timeout != 40*ms || !ok {
				r.Errorf("read %v, %v, %v", promise, timeout, ok)
			}
		})
		time.Sleep(10 * time.Second)
		r.must(r.raft.Barrier(0).Error())
		if n, most := heartbeats.Load(), IdleGap(time.Second, 50*ms)+2*ms; n < 49 || n > 100 || time.Duration(gap.Load()) > most {
			r.Errorf("%d heartbeats, and a gap of %v", n, time.Duration(gap.Load()))
		}
	})
}

func TestRefusalIsContactButNoVerification(t *testing.T) {
	lead(t, func(r *rig) {
		done := make(chan struct{})
		defer close(done)
		r.answerWith(func(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) {
			resp.Success, resp.NoRetryBackoff = false, true
			if IsHeartbeat(req) {
				<-done
			}
		})
		time.Sleep(300 * ms)
		var verified atomic.Bool
		future := r.raft.VerifyLeader()
		go func() { verified.Store(future.Error() == nil) }()
		if time.Sleep(3 * time.Second); verified.Load() || r.raft.State() != raft.Leader {
			r.Errorf("verified %v, and it is a %v", verified.Load(), r.raft.State())
		}
	})
}

func TestConfigurationBarsAllButItsVoters(t *testing.T) {
	members := raft.EncodeConfiguration(raft.Configuration{Servers: []raft.Server{{ID: "a"}, {ID: "b", Suffrage: raft.Nonvoter}}})
	if Bars(members, "a") || !Bars(members, "b") || !Bars(members, "c") || !Bars([]byte("junk"), "a") {
		t.Error("want all barred but the voter")
	}
}

// altered is a raft whose Stats have changed.
type altered struct {
	Engine
	stats map[string]string
}

func (a altered) Stats() map[string]string {
	stats := a.Engine.Stats()
	for name, value := range a.stats {
		stats[name] = value
	}
	return stats
}

func TestFalseFactsAreReported(t *testing.T) {
	follow(t, func(r *rig) {
		for want, stats := range map[string]map[string]string{"last_log_term": {"last_log_term": ""}, "more than 128": {"fsm_pending": "129"}} {
			var got error
			NewRaft(altered{r.raft, stats}, func(err error) { got = err }).CheckStats()
			if got == nil || !strings.Contains(got.Error(), want) {
				r.Errorf("got %v, want %q", got, want)
			}
		}
	})
}

func TestUntestedVersionsAndForksAreRecognized(t *testing.T) {
	for want, m := range map[string]debug.Module{
		"":                        {Path: module, Version: "v1.7.3"},
		"v1.9.0":                  {Path: module, Version: "v1.9.0"},
		"example.com/fork v1.7.3": {Path: module, Version: "v1.7.3", Replace: &debug.Module{Path: "example.com/fork", Version: "v1.7.3"}},
	} {
		if got, untested := Untested(&debug.BuildInfo{Deps: []*debug.Module{&m}}); untested != (want != "") || untested && !strings.HasSuffix(got, want) {
			t.Errorf("%+v: got %q, %v", m, got, untested)
		}
	}
	if _, untested := Untested(nil); untested {
		t.Error("a build without information is untested")
	}
}

func TestStockRaftRefusesParcelsWithoutTrace(t *testing.T) {
	follow(t, func(r *rig) {
		time.Sleep(100 * ms)
		logged, contact := r.log.String(), r.raft.LastContact()
		parcel, express := Parcel("c", []byte("content")), Express("c", "c", []byte("content"))
		if content, err := OpenReceipt(nil, r.call(parcel).Error); content != nil || err != nil || IsHeartbeat(parcel) || !IsHeartbeat(express) {
			r.Errorf("a parcel: %v", err)
		}
		answer := make(chan raft.RPCResponse, 1)
		r.fast(raft.RPC{Command: express, RespChan: answer})
		if content, err := OpenReceipt((<-answer).Response.(*raft.AppendEntriesResponse), nil); content != nil || err != nil {
			r.Errorf("an express one: %v", err)
		}
		if _, leader := r.raft.LeaderWithID(); r.log.String() != logged || r.raft.LastContact() != contact || leader != "b" {
			r.Errorf("raft noticed: %s", strings.TrimPrefix(r.log.String(), logged))
		}
	})
}
