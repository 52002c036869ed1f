package reads

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// A puppet is a raft whose state a test changes at a chosen point of a read. Server a leads, and b follows.
type puppet struct {
	raftfacts.Engine
	raft.ConfigurationFuture
	term, commit, applied uint64
}

func (p *puppet) CurrentTerm() uint64                               { return p.term }
func (p *puppet) CommitIndex() uint64                               { return p.commit }
func (p *puppet) AppliedIndex() uint64                              { return p.applied }
func (p *puppet) LeaderWithID() (raft.ServerAddress, raft.ServerID) { return "a", "a" }
func (p *puppet) GetConfiguration() raft.ConfigurationFuture        { return p }

func (p *puppet) Configuration() raft.Configuration {
	return raft.Configuration{Servers: []raft.Server{{ID: "a"}, {ID: "b"}}}
}

// reader returns one whose state machine has applied all that the puppet has committed.
func (p *puppet) reader(t *testing.T, cfg Config) *Reader {
	t.Helper()
	cfg.Work, cfg.Timeout = work.New(), func() time.Duration { return time.Second }
	t.Cleanup(cfg.Work.Stop)
	r := New(cfg)
	r.Attach(raftfacts.NewRaft(p, func(err error) { t.Error(err) }))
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
		r := p.reader(t, Config{
			ID: "b", Leading: func() uint64 { return 0 },
			Call: func(_ raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
				_, content, _ := raftfacts.OpenParcel(raft.RPC{Command: req})
				q, _ := decodeQuestion(content)
				askedIn, p.term = q.term, 3
				*resp = *raftfacts.Receipt("a", answer{verdict: granted, index: 5, commit: 5}.encode())
				return nil
			},
		})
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
			var proved bool
			r := p.reader(t, Config{
				ID: "a", Header: func() raft.RPCHeader { return raft.RPCHeader{} },
				HasLease: func() bool { proved = true; return true },
				// The change comes just after the last check that the read index needs.
				Leading: func() uint64 {
					term := p.term
					if proved {
						tc.then(p)
					}
					return term
				},
			})
			if got := r.answer("b", question{term: 2, to: "a"}); got.verdict != tc.want {
				t.Errorf("got %+v, want verdict %d", got, tc.want)
			}
		})
	}
}
