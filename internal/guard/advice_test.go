package guard

import (
	"math"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/puppet"
)

func TestTermThatIsGivenUpWithoutAReasonShutsTheGate(t *testing.T) {
	lead(t, "abc", func(r *rig, term *Term) {
		r.promised("bc", time.Second)
		term.End(nil, false)
		var resp raft.AppendEntriesResponse
		if err := r.g.AppendEntries("b", "b", term.Request, &resp); err == nil {
			r.Errorf("raft got the answer %+v", resp)
		}
	})
}

// A loyal raft has just heard its leader, and has Consul's time-out.
type loyal struct{ *puppet.Raft }

func (loyal) LastContact() time.Time { return time.Now() }

func (loyal) ReloadableConfig() raft.ReloadableConfig {
	return raft.ReloadableConfig{HeartbeatTimeout: 5 * time.Second}
}

// Its leader may count on that, which is longer than any promise that a restart forgets.
func TestVoterThatIsSwitchedOnOwesWhatIsLeftOfRaftsLoyalty(t *testing.T) {
	onRig(t, func(r *rig) {
		r.attach(loyal{&puppet.Raft{Role: raft.Follower, Term: 2, Members: group("abc")}})
		r.g.SetOn(true)
		if owed := r.g.owes(lease.Vote{Term: 3}); owed != 5*time.Second {
			r.Errorf("it owes %v", owed)
		}
	})
}

// The last run may have voted in that term.
func TestBookPromisesNothingForATermThatRaftHadLeftBeforeAttach(t *testing.T) {
	onRig(t, func(r *rig) {
		r.attach(&puppet.Raft{Role: raft.Follower, Term: 3, Members: group("abc")})
		for term, want := range map[uint64]time.Duration{2: 0, 3: time.Second} {
			if got := r.g.book.Promise("b", term, time.Second, time.Now()); got != want {
				r.Errorf("a promise of %v in term %d, want %v", got, term, want)
			}
			time.Sleep(time.Minute)
		}
	})
}

func TestDangerousClaimReachesNoRaft(t *testing.T) {
	for name, tc := range map[string]struct {
		members string
		claim   uint64
	}{
		"one that would wrap the term round":           {"abc", math.MaxUint64},
		"a past term, from a sole voter under promise": {"a", 0},
	} {
		t.Run(name, func(t *testing.T) {
			onRig(t, func(r *rig) {
				r.attach(&puppet.Raft{Role: raft.Follower, Term: 2, Members: group(tc.members)})
				r.g.SetOn(true)
				r.g.committed.Store(1)
				time.Sleep(time.Minute) // beyond the promise that is assumed
				r.g.book.Promise("b", 2, time.Second, time.Now())
				if r.offersToStand(tc.claim) {
					r.Error("raft got a request")
				}
			})
		})
	}
}

// A loser is a candidate that has learned of the winner.
type loser struct{ *puppet.Raft }

func (loser) LeaderWithID() (raft.ServerAddress, raft.ServerID) { return "b", "b" }

// It would else refuse every pre-vote for ever, once the winner has failed.
func TestLoserThatIsBehindMayForgetTheWinnerButNotStand(t *testing.T) {
	for claim, want := range map[uint64]bool{2: true, 3: false} {
		onRig(t, func(r *rig) {
			r.attach(loser{&puppet.Raft{Role: raft.Candidate, Term: 2, Members: group("abc")}})
			r.g.SetOn(true)
			r.g.committed.Store(9)
			if offered := r.offersToStand(claim); offered != want {
				r.Errorf("with a claim of term %d, raft got a request: %v", claim, offered)
			}
		})
	}
}

// offersToStand reports whether a claim leads to a request for raft.
func (r *rig) offersToStand(claim uint64) bool {
	go r.g.Stand(func() (uint64, bool) { return claim, true }, Patience{})
	select {
	case <-r.g.Consumer():
		return true
	case <-time.After(time.Second):
		return false
	}
}

func TestSoleVoterIsMadeToStandOnlyOnceItHasHeardALeader(t *testing.T) {
	for committed, want := range []bool{false, true} {
		onRig(t, func(r *rig) {
			r.attach(&puppet.Raft{Role: raft.Follower, Term: 2, Members: group("a")})
			r.g.SetOn(true)
			r.g.committed.Store(uint64(committed))
			time.Sleep(time.Minute) // beyond the promise that is assumed
			if offered := r.offersToStand(2); offered != want {
				r.Errorf("with a commit index of %d, raft got a request: %v", committed, offered)
			}
		})
	}
}
