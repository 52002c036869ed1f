package reads

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// A puppet is a raft whose state a test changes at a chosen point of a read. Server a leads, and b follows.
type puppet struct {
	raftfacts.Engine
	raft.ConfigurationFuture
	term, commit, applied uint64
}

func (p *puppet) State() raft.RaftState                             { return raft.Follower }
func (p *puppet) CurrentTerm() uint64                               { return p.term }
func (p *puppet) CommitIndex() uint64                               { return p.commit }
func (p *puppet) AppliedIndex() uint64                              { return p.applied }
func (p *puppet) LeaderWithID() (raft.ServerAddress, raft.ServerID) { return "a", "a" }
func (p *puppet) GetConfiguration() raft.ConfigurationFuture        { return p }

func (p *puppet) Configuration() raft.Configuration {
	return raft.Configuration{Servers: []raft.Server{{ID: "a"}, {ID: "b"}}}
}

// A stage is the guard of a puppet.
type stage struct {
	Guard
	id      raft.ServerID
	view    guard.View
	leading func() uint64
	proved  bool
	asked   func(question) answer
}

func (s *stage) ID() raft.ServerID               { return s.id }
func (s *stage) View() *guard.View               { return &s.view }
func (s *stage) Leading() uint64                 { return s.leading() }
func (s *stage) AddressedHeader() raft.RPCHeader { return raft.RPCHeader{} }

func (s *stage) HasLease() bool {
	s.proved = true
	return true
}

func (s *stage) Ask(_ guard.Kind, _ raft.Server, content []byte) ([]byte, error) {
	q, _ := decodeQuestion(content)
	return s.asked(q).encode(), nil
}

// reader returns one whose state machine has applied all that the puppet has committed.
func (p *puppet) reader(t *testing.T, s *stage) *Reader {
	t.Helper()
	s.view.Raft, s.view.Timeouts.Heartbeat = raftfacts.NewRaft(p, func(err error) { t.Error(err) }), time.Second
	r := New(s, work.New())
	t.Cleanup(r.work.Stop)
	r.progress.tracked.Store(true)
	r.progress.beginApply()
	r.progress.endApply(p.commit, p.term)
	return r
}

// Raft raises its term before it tells any observer, so nothing need have ended the wait.
func TestFollowerAsksAgainIfTheTermHasChangedDuringARead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &puppet{term: 2, commit: 5, applied: 5}
		var askedIn uint64
		r := p.reader(t, &stage{id: "b", leading: func() uint64 { return 0 }, asked: func(q question) answer {
			askedIn, p.term = q.term, 3
			return answer{verdict: granted, index: 5, commit: 5}
		}})
		if err := r.Barrier(t.Context()); err != nil || askedIn != 3 {
			t.Errorf("the read ended with %v, on an index of term %d; want one of term 3", err, askedIn)
		}
	})
}

// The follower tells its raft that the entry at that index is of the leader's term.
func TestLeaderNamesNoCommitIndexThatMayNotBeOfItsTerm(t *testing.T) {
	for name, tc := range map[string]struct {
		then func(*puppet)
		want verdict
	}{
		"nothing happens":            {func(*puppet) {}, granted},
		"a later leader commits":     {func(p *puppet) { p.term, p.commit = 3, 6 }, notNow},
		"a restore leaves it behind": {func(p *puppet) { p.applied = 9 }, notNow},
	} {
		t.Run(name, func(t *testing.T) {
			p := &puppet{term: 2, commit: 5, applied: 5}
			s := &stage{id: "a"}
			s.leading = func() uint64 { // the change comes just after the last check that the read index needs
				term := p.term
				if s.proved {
					tc.then(p)
				}
				return term
			}
			r := p.reader(t, s)
			if got := r.answer("b", question{term: 2, to: "a"}); got.verdict != tc.want {
				t.Errorf("got %+v, want verdict %d", got, tc.want)
			}
		})
	}
}
