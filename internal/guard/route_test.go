package guard

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/puppet"
)

func TestIdleCheckLeavesNoTrace(t *testing.T) {
	follow(t, "ab", func(r *rig) {
		time.Sleep(100 * ms)
		logged, contact := r.log.String(), r.raft.LastContact()
		for range 3 {
			if synctest.Wait(); !r.g.Idle() {
				r.Error("an idle loop did not take the idle check")
			}
		}
		r.pass(raftfacts.Parcel("b", nil))
		if r.log.String() != logged || r.raft.LastContact() != contact {
			r.Errorf("raft noticed: %s", strings.TrimPrefix(r.log.String(), logged))
		}
	})
}

func committing(index uint64, req *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	req.LeaderCommitIndex = index
	return req
}

func TestCommitNoticeCommitsOnlyTheEntryThatItNames(t *testing.T) {
	follow(t, "ab", func(r *rig) {
		r.must(r.receive(entries(4)).Error)
		notify := func(term, index, want uint64) {
			r.Helper()
			r.g.Commit(r.Context(), "b", peer.Addr, raftfacts.Position{Term: term, Index: index})
			if synctest.Wait(); r.raft.CommitIndex() != want || r.raft.LastIndex() != 5 {
				r.Errorf("after a notice of entry %d of term %d, %d of %d entries are committed; want %d", index, term, r.raft.CommitIndex(), r.raft.LastIndex(), want)
			}
		}
		notify(2, 3, 0) // raft may have taken a snapshot before Attach, and deleted what it believes in
		r.must(r.receive(committing(2, entries(4))).Error)
		notify(2, 6, 2)
		notify(2, 3, 3)
		notify(2, 2, 3)
		if notify(3, 5, 3); r.raft.CurrentTerm() != 2 {
			r.Error("a notice has raised raft's term")
		}
		r.pass(raftfacts.Heartbeat(peer, 3))
		notify(3, 5, 3)
		notify(2, 5, 3)
	})
}

// A gap holds up each notice of a commit between its check and its offer, and lists what raft is offered.
type gap struct {
	Witness
	offered chan string
}

func (g gap) Receive(rpc raft.RPC) raft.RPC {
	if _, notice := rpc.Command.(*raft.AppendEntriesRequest); notice {
		time.Sleep(10 * ms)
		g.offered <- "notice"
	} else {
		g.offered <- "snapshot"
	}
	return rpc
}

// After the snapshot, raft may have deleted the entry that the notice names.
func TestNoSnapshotComesBetweenTheCheckOfANoticeAndItsOffer(t *testing.T) {
	follow(t, "ab", func(r *rig) {
		r.must(r.receive(committing(2, entries(4))).Error)
		offered := make(chan string, 2)
		r.g.witness.Store(new(Witness))
		*r.g.witness.Load() = gap{offered: offered}
		go r.g.Commit(r.Context(), "b", peer.Addr, raftfacts.Position{Term: 2, Index: 3})
		time.Sleep(ms)
		r.peers.requests <- raft.RPC{
			Command: &raft.InstallSnapshotRequest{RPCHeader: peer, SnapshotVersion: raft.SnapshotVersionMax, Term: 1},
			Reader:  strings.NewReader(""), RespChan: make(chan raft.RPCResponse, 1),
		}
		if first := <-offered; first != "notice" {
			r.Errorf("raft was offered the %s first", first)
		}
		<-offered
	})
}

func TestSnapshotOfAPastTermDoesNotMakeTheGuardForgetTheLatest(t *testing.T) {
	follow(t, "ab", func(r *rig) {
		for _, term := range []uint64{2, 1} {
			r.g.offerSnapshot(raft.RPC{RespChan: make(chan raft.RPCResponse, 1)}, &raft.InstallSnapshotRequest{Term: term, LastLogIndex: 2})
		}
		r.must(r.pass(committing(2, entries(1))).Error)
		synctest.Wait()
		r.must(r.raft.Snapshot().Error()) // in the place of the one that was offered
		if resp := r.receive(entries(4)).Response.(*raft.AppendEntriesResponse); resp.Success {
			r.Error("entries from before the snapshot's end were stored")
		}
	})
}

func TestAppendCommitsNothingBeyondItsEnd(t *testing.T) {
	follow(t, "ab", func(r *rig) {
		r.must(r.receive(entries(4)).Error)
		short := entries(1)
		short.LeaderCommitIndex = 5
		r.must(r.receive(short).Error)
		if synctest.Wait(); r.raft.CommitIndex() != 2 {
			r.Errorf("an append that ends at entry 2 has committed %d", r.raft.CommitIndex())
		}
	})
}

func TestGuardThatIsOffPromisesWhatIsLeftOfRaftsLoyalty(t *testing.T) {
	follow(t, "abc", func(r *rig) {
		rival := raft.RPCHeader{ID: []byte("c")}
		for _, want := range []time.Duration{time.Second, 700 * ms} {
			left, _ := r.g.promise(raftfacts.Heartbeat(peer, 2))
			if other, _ := r.g.promise(raftfacts.Heartbeat(rival, 2)); left != want || other != 0 {
				r.Errorf("loyal for %v, and to another for %v", left, other)
			}
			time.Sleep(300 * ms)
		}
	})
}

func TestFastPathGetsOnlyAHeartbeatThatCanChangeNothing(t *testing.T) {
	for name, tc := range map[string]struct {
		before func(*rig)
		term   uint64
		want   bool
	}{
		"a quiet follower":           {func(*rig) {}, 2, true},
		"a later term":               {func(*rig) {}, 3, false},
		"a later leader's request":   {func(r *rig) { r.g.heard([]byte("c"), 3) }, 2, false},
		"raft's timer is nearly due": {func(*rig) { time.Sleep(300 * ms) }, 2, false},
		"the state lock is held":     {func(r *rig) { r.g.tryLockState() }, 2, false},
	} {
		t.Run(name, func(t *testing.T) {
			follow(t, "abc", func(r *rig) {
				tc.before(r)
				if got := r.g.tryFastPath(raftfacts.Heartbeat(peer, tc.term)) != nil; got != tc.want {
					r.Errorf("the fast path was used: %v", got)
				}
			})
		})
	}
}

func TestAnswerPromisesNoMoreThanTheBookHas(t *testing.T) {
	onRig(t, func(r *rig) {
		r.attach(&puppet.Raft{Role: raft.Follower, Term: 2, Members: group("abc")})
		r.g.SetOn(true)
		r.must(r.g.Layer.SetPeers([]heartbeat.Peer{{ID: "a"}, {ID: "b"}, {ID: "c"}}))
		r.g.Layer.SetMode(heartbeat.Active)
		time.Sleep(950 * ms) // of the second that it has assumed
		r.g.Layer.Follow("b", 2)
		if advised, _ := r.g.Layer.Promise("b", 2); advised <= 50*ms {
			r.Fatalf("the layer advises only %v", advised)
		}
		if got, _ := r.g.promise(raftfacts.Heartbeat(peer, 2)); got != 50*ms {
			r.Errorf("it promises %v, and is bound for 50ms", got)
		}
	})
}
