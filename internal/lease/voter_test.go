package lease

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

var (
	reignL = Reign{"L", 1, 5}
	reignM = Reign{"M", 1, 6}
)

// owing has promised L, the leader of term 5, until 1 s firmly and until 2 s in all.
func owing() *Voter {
	var v Voter
	v.Promise(reignL, true, at(0), time.Second)
	v.Promise(reignL, false, at(0), 2*time.Second)
	return &v
}

func TestVoterIsBoundUntilItsPromiseIsEnded(t *testing.T) {
	forget := func(v *Voter) { *v = Voter{}; v.Assume(at(100), Max) }
	vouch := func(v *Voter, since int) { forget(v); v.Vouch(reignL, at(since), at(200)) }
	firm := func(v *Voter) { v.Promise(reignL, true, at(100), time.Second) }
	later := func(v *Voter) { v.Promise(reignM, true, at(100), 200*ms) }
	longer := func(v *Voter) { v.Promise(reignM, true, at(100), 3*time.Second) }
	ask := func(v *Voter) { v.Promise(reignL, true, at(100), 200*ms); v.Retract(at(100), 200*ms) }
	for _, c := range []struct {
		name            string
		then            func(*Voter)
		plain, transfer int // until when a vote for another in term 9 waits
	}{
		{"promised", func(*Voter) {}, 2000, 1000},
		{"a later leader", later, 2000, 1000},
		{"a later leader, and then released", func(v *Voter) { later(v); v.Release(reignL) }, 300, 300},
		{"a later leader, and then waived", func(v *Voter) { later(v); v.Waive(reignL, at(100)) }, 2000, 300},
		{"a later leader that resigns", func(v *Voter) { later(v); v.Release(reignM) }, 2000, 1000},
		{"two later leaders", func(v *Voter) { later(v); v.Promise(Reign{"N", 1, 7}, true, at(100), ms); v.Release(reignM) }, 2000, 1000},
		{"two later leaders, and then released", func(v *Voter) { longer(v); v.Promise(Reign{"N", 1, 7}, true, at(100), ms); v.Release(reignL) }, 3100, 3100},
		{"a later leader that vouches", func(v *Voter) { v.Assume(at(100), ms); v.Vouch(reignM, at(100), at(100)); v.Release(reignM) }, 2000, 1000},
		{"waived", func(v *Voter) { v.Waive(reignL, at(100)); firm(v) }, 2000, 0},
		{"waived by an earlier leader", func(v *Voter) { v.Waive(Reign{"L", 1, 4}, at(100)) }, 2000, 1000},
		{"waived by a later leader", func(v *Voter) { v.Waive(reignM, at(100)) }, 2000, 1000},
		{"waived by another run", func(v *Voter) { v.Waive(Reign{"L", 2, 5}, at(100)); firm(v) }, 2000, 1100},
		{"released by a later leader", func(v *Voter) { v.Release(reignM) }, 2000, 1000},
		{"released by another leader of the term", func(v *Voter) { v.Release(Reign{"M", 1, 5}) }, 2000, 1000},
		{"released by another run", func(v *Voter) { v.Release(Reign{"L", 2, 5}) }, 2000, 1000},
		{"released", func(v *Voter) { v.Release(reignL) }, 0, 0},
		{"released by an earlier leader", func(v *Voter) { v.Release(Reign{"L", 1, 4}) }, 2000, 1000},
		{"forgotten", forget, 2100, 2100},
		{"forgotten and released", func(v *Voter) { forget(v); v.Release(reignM) }, 2100, 2100},
		{"vouched for", func(v *Voter) { vouch(v, 100) }, 2100, 2100},
		{"vouched for and released", func(v *Voter) { vouch(v, 100); v.Release(reignL) }, 0, 0},
		{"vouched for too early and released", func(v *Voter) { vouch(v, 99); v.Release(reignL) }, 2100, 2100},
		{"asked to retract", ask, 2000, 1000},
		{"retracted", func(v *Voter) { ask(v); v.Retracted(reignL, at(100)) }, 300, 300},
		{"promised more meanwhile", func(v *Voter) { ask(v); firm(v); v.Retracted(reignL, at(100)) }, 1100, 1100},
		{"consent to an earlier answer", func(v *Voter) { ask(v); v.Retracted(reignL, at(99)) }, 2000, 1000},
		{"consent from another term", func(v *Voter) { ask(v); v.Retracted(Reign{"L", 1, 4}, at(100)) }, 2000, 1000},
		{"consent after a switch", func(v *Voter) { ask(v); v.Assume(at(100), 0); v.Retracted(reignL, at(100)) }, 2000, 1000},
		{"consent unasked", func(v *Voter) { v.Retracted(reignL, at(100)) }, 2000, 1000},
	} {
		t.Run(c.name, func(t *testing.T) {
			v := owing()
			c.then(v)
			for transfer, want := range map[bool]int{false: c.plain, true: c.transfer} {
				if got := instant.Max(v.Bound(Vote{9, transfer}), at(0)); !got.Equal(at(want)) {
					t.Errorf("transfer %v: bound until %v, want %d ms", transfer, got.Sub(at(0)), want)
				}
			}
		})
	}
}

func TestPromiseBindsForEveryVoteInALaterTermThanItsOwn(t *testing.T) {
	v := owing()
	v.Promise(Reign{"M", 1, 8}, true, at(0), 3*time.Second)
	for vote, want := range map[Vote]time.Time{
		{Term: 5}: {},
		{Term: 6}: at(2000),
		{Term: 9}: at(3000),
	} {
		if got := v.Bound(vote); !got.Equal(want) {
			t.Errorf("%+v: bound until %v, want %v", vote, got, want)
		}
	}
}

func TestPromiseOnTheHostsChannelIsOwedToTheFirstRunThatIsHeard(t *testing.T) {
	var v Voter
	v.Promise(Reign{"L", 0, 5}, false, at(0), 2*time.Second)
	v.Promise(reignL, true, at(0), time.Second)
	v.Release(Reign{"L", 2, 5})
	if !v.Until().Equal(at(2000)) {
		t.Errorf("after another run's resignation: bound until %v", v.Until())
	}
	v.Release(reignL)
	if !v.Until().IsZero() {
		t.Errorf("after the leader's resignation: bound until %v", v.Until())
	}
}

func TestVoterPromisesOnlyWhatItCanKeep(t *testing.T) {
	nothing := func(*Voter) {}
	for _, c := range []struct {
		name   string
		before func(*Voter)
		leader string
		term   uint64
		now    int
		want   bool
	}{
		{"the same leader", nothing, "L", 5, 100, true},
		{"another in the same term", nothing, "M", 5, 100, false},
		{"an earlier leader", nothing, "K", 4, 1999, false},
		{"an earlier leader once nothing is owed", nothing, "K", 4, 2000, true},
		{"during a vote", func(v *Voter) { v.BeginVote(6) }, "L", 5, 100, false},
		{"the term being voted in", func(v *Voter) { v.BeginVote(6) }, "M", 6, 100, true},
		{"during the second of two votes", func(v *Voter) { v.BeginVote(6); v.BeginVote(5); v.EndVote() }, "L", 5, 100, false},
		{"after a vote", func(v *Voter) { v.BeginVote(6); v.EndVote() }, "L", 5, 100, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			v := owing()
			c.before(v)
			if got := v.Promise(Reign{c.leader, 1, c.term}, true, at(c.now), time.Second); got != c.want {
				t.Errorf("got %v, want %v", got, c.want)
			}
		})
	}
}

func TestVoterRetractsOnlyMuchLongerPromises(t *testing.T) {
	for d, want := range map[time.Duration]bool{1599 * time.Millisecond: true, 1600 * time.Millisecond: false} {
		v := owing()
		v.Promise(reignL, true, at(0), d)
		if got := v.Retract(at(0), d); got != want {
			t.Errorf("%v after 2 s: got %v, want %v", d, got, want)
		}
	}
}
