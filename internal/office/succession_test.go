package office

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/seeded"
)

const (
	rtt   = 100 * time.Millisecond
	turn  = 250 * time.Millisecond
	never = time.Duration(-1)
)

var epoch = time.Unix(1e9, 0)

func voter(rank int, index uint64, role Role) Voter {
	return Voter{ID: fmt.Sprint("n", rank), Rank: rank, Log: pos(1, index), Role: role}
}

// wait returns how long voters[self] waits if it hears all the others.
func wait(voters []Voter, self, quorum, live int) time.Duration {
	others := slices.Delete(slices.Clone(voters), self, self+1)
	at, ok := new(Machine).Step(epoch, View{Term: 1, Self: voters[self], Others: others, Quorum: quorum, Live: live, Turn: turn})
	if !ok {
		return never
	}
	return at.Sub(epoch)
}

func TestWhoStandsAmongFive(t *testing.T) {
	for name, tc := range map[string]struct {
		suspecting []Voter
		want       []time.Duration
	}{
		"equal logs go by rank": {
			[]Voter{voter(0, 5, Ready), voter(1, 5, Ready), voter(2, 5, Ready), voter(3, 5, Ready)},
			[]time.Duration{0, turn, 2 * turn, 3 * turn},
		},
		"a log that cannot win is passed over": {
			[]Voter{voter(0, 4, Ready), voter(1, 5, Ready), voter(2, 5, Ready), voter(3, 6, Ready)},
			[]time.Duration{never, 0, turn, 2 * turn},
		},
		"a minority never stands": {
			[]Voter{voter(0, 5, Ready), voter(1, 5, Ready)},
			[]time.Duration{never, never},
		},
		"one that abstains is no support": {
			[]Voter{voter(0, 5, Ready), voter(1, 5, Ready), voter(2, 5, Abstains)},
			[]time.Duration{never, never, never},
		},
		"one that only votes is not waited for": {
			[]Voter{voter(0, 5, Votes), voter(1, 5, Ready), voter(2, 5, Ready)},
			[]time.Duration{never, 0, turn},
		},
		"one that is unheard gets a turn": {
			[]Voter{voter(1, 5, Ready), voter(2, 5, Ready), voter(3, 5, Ready)},
			[]time.Duration{turn, 2 * turn, 3 * turn},
		},
		"the place of a demoted voter is not waited for": {
			[]Voter{voter(255, 5, Ready), voter(1, 5, Ready), voter(254, 5, Ready), voter(3, 5, Ready)},
			[]time.Duration{5 * turn, 0, 4 * turn, turn},
		},
		"demoted voters stand if no other can win": {
			[]Voter{voter(255, 6, Ready), voter(1, 5, Ready), voter(254, 6, Ready), voter(3, 5, Ready)},
			[]time.Duration{turn, never, 0, never},
		},
		"an election under way is left alone": {
			[]Voter{voter(0, 5, Ready), voter(1, 5, Ready), voter(2, 5, Canvassing), voter(3, 5, Ready)},
			[]time.Duration{never, never, never, never},
		},
		"one that is standing gets longer": {
			[]Voter{voter(0, 5, Standing), voter(1, 5, Ready), voter(2, 5, Votes)},
			[]time.Duration{never, turn + standingTurn, never},
		},
	} {
		for i, want := range tc.want {
			if got := wait(tc.suspecting, i, 3, 4); got != want {
				t.Errorf("%s: %s waits %v, want %v", name, tc.suspecting[i].ID, got, want)
			}
		}
	}
}

func TestTurnCountsFromWhenItCouldWin(t *testing.T) {
	var m Machine
	view := View{Term: 1, Self: voter(1, 5, Ready), Others: []Voter{voter(0, 5, Ready)}, Quorum: 2, Live: 2, Turn: turn}
	step := func(after, want time.Duration) {
		t.Helper()
		if at, _ := m.Step(epoch.Add(after), view); at.Sub(epoch) != want {
			t.Errorf("at %v it means to stand at %v, want %v", after, at.Sub(epoch), want)
		}
	}
	step(0, turn)
	step(rtt, turn)
	view.Term++
	step(2*rtt, 2*rtt+turn)
	m.Reset()
	step(3*rtt, 3*rtt+turn)
}

func TestVotersWithTheSameReportsNeverCollide(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(2, 9).Draw(t, "voters")
		quorum := size/2 + 1
		var suspecting []Voter
		for rank := range size - 1 {
			if rapid.IntRange(0, 4).Draw(t, "heard") > 0 {
				v := voter(rank, rapid.Uint64Max(2).Draw(t, "index"), rapid.SampledFrom([]Role{Ready, Ready, Ready, Votes, Abstains}).Draw(t, "role"))
				v.Log.Term += rapid.Uint64Max(1).Draw(t, "term")
				if rapid.IntRange(0, 3).Draw(t, "demoted") == 0 {
					v.Rank = heartbeat.MaxPeers - 1 - rank
				}
				suspecting = append(suspecting, v)
			}
		}
		waits := map[time.Duration]string{}
		for i, v := range suspecting {
			votes := 0
			for _, w := range suspecting {
				if w.Role != Abstains && (v.Log.Term > w.Log.Term || v.Log.Term == w.Log.Term && v.Log.Index >= w.Log.Index) {
					votes++
				}
			}
			got := wait(suspecting, i, quorum, size-1)
			if (got != never) != (v.Role == Ready && votes >= quorum) {
				t.Fatalf("%+v has %d votes of %d, and waits %v", v, votes, quorum, got)
			}
			if other, taken := waits[got]; taken && got != never {
				t.Fatalf("%s and %s both stand after %v", other, v.ID, got)
			}
			waits[got] = v.ID
		}
		if _, atOnce := waits[0]; len(suspecting) == size-1 && !atOnce && (len(waits) > 1 || waits[never] == "") {
			t.Fatalf("all are heard, yet nobody stands at once: %v", waits)
		}
	})
}

func TestTestimony(t *testing.T) {
	const golden = "\x02\x07\xac\x02"
	if got := Testimony(Ready, pos(7, 300)); string(got) != golden {
		t.Errorf("got %q, want %q", got, golden)
	}
	if role, log := ParseTestimony([]byte(golden + "more")); role != Ready || log != pos(7, 300) {
		t.Errorf("got %v, %v", role, log)
	}
	for _, bad := range []string{"", golden[:1], golden[:2], golden[:3], "\x09\x01\x01"} {
		if role, _ := ParseTestimony([]byte(bad)); role != Abstains {
			t.Errorf("%q gives role %v", bad, role)
		}
	}
}
