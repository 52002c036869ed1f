package guard

import (
	"math"
	"testing"
	"time"

	"github.com/hashicorp/raft"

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
				go r.g.Stand(func() (uint64, bool) { return tc.claim, true }, Patience{})
				select {
				case rpc := <-r.g.Consumer():
					r.Errorf("raft got a %T", rpc.Command)
				case <-time.After(time.Second):
				}
			})
		})
	}
}

func TestSoleVoterIsMadeToStandOnlyOnceItHasHeardALeader(t *testing.T) {
	for committed, want := range []bool{false, true} {
		onRig(t, func(r *rig) {
			r.attach(&puppet.Raft{Role: raft.Follower, Term: 2, Members: group("a")})
			r.g.SetOn(true)
			r.g.committed.Store(uint64(committed))
			time.Sleep(time.Minute) // beyond the promise that is assumed
			go r.g.Stand(func() (uint64, bool) { return 2, true }, Patience{})
			offered := false
			select {
			case <-r.g.Consumer():
				offered = true
			case <-time.After(time.Second):
			}
			if offered != want {
				r.Errorf("with a commit index of %d, raft got a request: %v", committed, offered)
			}
		})
	}
}
