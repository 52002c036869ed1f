package guard

import (
	"errors"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func granted(answer raft.RPCResponse) bool {
	return answer.Response.(*raft.RequestVoteResponse).Granted
}

func TestRaftTellsCandidatesApartByTheirAddressAlone(t *testing.T) {
	follow(t, "abc", func(r *rig) {
		first := raft.RequestVoteRequest{RPCHeader: peer, Term: 3, LastLogTerm: 2, LeadershipTransfer: true}
		second := first
		second.ID = []byte("c")
		if !granted(r.pass(&first)) || !granted(r.pass(&second)) {
			r.Error("raft no longer grants a vote again to another ID")
		}
		first.Term, second.Term = 4, 4
		if !granted(r.receive(&first)) || granted(r.receive(&second)) || !granted(r.receive(&first)) {
			r.Error("a named vote is not the first candidate's alone")
		}
		for _, encoded := range [][]byte{first.Addr, nameCandidate(first).Addr} {
			if got := r.g.DecodePeer(encoded); got != "b" {
				r.Errorf("the plain address is %q", got)
			}
		}
	})
}

func TestSummonsMakesAFollowerOfALaterTermAndCastsNoVote(t *testing.T) {
	timeoutNow := func(r *rig) {
		r.pass(&raft.TimeoutNowRequest{RPCHeader: r.g.header()})
		time.Sleep(10 * ms)
	}
	summon := func(r *rig) {
		r.Helper()
		follows := r.g.summon(9, Patience{})
		voted, _ := r.store.GetUint64([]byte("LastVoteTerm"))
		if !follows || voted == 9 || r.raft.State() != raft.Follower || r.raft.CurrentTerm() != 9 {
			r.Fatalf("raft is a %v in term %d, and last voted in term %d", r.raft.State(), r.raft.CurrentTerm(), voted)
		}
		r.peers.refuse.Store(false)
		if timeoutNow(r); r.raft.State() != raft.Leader || r.raft.CurrentTerm() != 10 {
			r.Errorf("after a TimeoutNow raft is a %v in term %d", r.raft.State(), r.raft.CurrentTerm())
		}
	}
	t.Run("a follower that knows a leader", func(t *testing.T) { follow(t, "ab", summon) })
	t.Run("a candidate, which ignores TimeoutNow", func(t *testing.T) {
		follow(t, "ab", func(r *rig) {
			r.peers.refuse.Store(true)
			for range 2 {
				if timeoutNow(r); r.raft.State() != raft.Candidate || r.raft.CurrentTerm() != 3 {
					r.Fatalf("raft is a %v in term %d", r.raft.State(), r.raft.CurrentTerm())
				}
			}
			summon(r)
		})
	})
}

// The rig's layer knows of no promise, so it holds up nothing in the tests below.

func TestNoVoteIsCastWhileAPromiseStands(t *testing.T) {
	follow(t, "abc", func(r *rig) {
		r.g.book.Assume(time.Now(), 100*ms)
		req := &raft.RequestVoteRequest{RPCHeader: peer, Term: 3, LastLogTerm: 2}
		if granted(r.receive(req)) || r.raft.CurrentTerm() != 2 {
			r.Error("raft saw the request during the promise")
		}
		if time.Sleep(100 * ms); !granted(r.receive(req)) {
			r.Error("the vote is refused after the promise")
		}
	})
}

func TestNoElectionIsWonWhileAPromiseStands(t *testing.T) {
	onRig(t, func(r *rig) {
		r.g.book.Assume(time.Now(), 100*ms)
		for _, want := range []error{errBound, nil} {
			if err := r.g.RequestVote("b", "b", &raft.RequestVoteRequest{Term: 3}, new(raft.RequestVoteResponse)); !errors.Is(err, want) {
				r.Errorf("got %v, want %v", err, want)
			}
			time.Sleep(100 * ms)
		}
	})
}

func TestRaftIsNotMadeToStandAgainstAPromiseThatNoVoteWouldMeet(t *testing.T) {
	for name, tc := range map[string]struct {
		members  string
		on, want bool
	}{
		"one of three, whose votes are held": {"abc", true, true},
		"one of three that is switched off":  {"abc", false, false},
		"a sole voter":                       {"a", true, false},
	} {
		t.Run(name, func(t *testing.T) {
			follow(t, tc.members, func(r *rig) {
				r.g.SetOn(tc.on)
				r.g.committed.Store(1)
				stood := r.g.Stand(func() (uint64, bool) { return 2, true }, Patience{})
				if time.Sleep(10 * ms); stood != tc.want || (r.raft.CurrentTerm() > 2) != tc.want {
					r.Errorf("stood: %v, and raft is in term %d", stood, r.raft.CurrentTerm())
				}
			})
		})
	}
}
