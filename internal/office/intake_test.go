package office

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

func pos(term, index uint64) raftfacts.Position { return raftfacts.Position{Term: term, Index: index} }

func TestBacklogCountsOnlyWhatIsSureToBeStored(t *testing.T) {
	first, second := extension{term: 2, from: pos(2, 5), to: pos(2, 7)}, extension{term: 2, from: pos(2, 7), to: pos(2, 9)}
	for name, tc := range map[string]struct {
		end  raftfacts.Position
		term uint64
		want raftfacts.Position
	}{
		"both follow on":       {pos(2, 5), 2, pos(2, 9)},
		"some are sent again":  {pos(2, 6), 2, pos(2, 9)},
		"there is a gap":       {pos(2, 4), 2, pos(2, 4)},
		"the log disagrees":    {pos(1, 6), 2, pos(1, 6)},
		"their term has ended": {pos(2, 5), 3, pos(2, 5)},
	} {
		if got := (backlog{first, second}).after(tc.end, tc.term); got != tc.want {
			t.Errorf("%s: got %+v, want %+v", name, got, tc.want)
		}
	}
}

func TestIntakeForgetsWhatAnIdleLoopHasHad(t *testing.T) {
	idle, now := false, time.Unix(1, 0)
	in := intake{idle: func() bool { return idle }}
	in.admit(extension{term: 2, bars: true}, now)
	idle = true
	if in.prune(); !in.pending().bars() {
		t.Error("it forgot one that raft had yet to take")
	}
	in.taken()
	if in.prune(); in.pending().bars() {
		t.Error("it remembers one that raft is done with")
	}
	in.seal(2, now.Add(time.Second))
	in.seal(2, now.Add(time.Hour))
	if in.admit(extension{term: 2}, now) || !in.admit(extension{term: 3}, now) || !in.admit(extension{term: 2}, now.Add(time.Second)) {
		t.Error("a seal is for one term, and is not renewed")
	}
}
