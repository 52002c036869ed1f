package office

import (
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/handover"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A Stream describes the inner transport to one follower.
type Stream struct {
	// Heard is when the follower last answered. Blocked says that the silence is longer than loss explains.
	Heard   time.Time
	Blocked bool
	// Behind says that the follower has stored nothing of what it was sent, for as long as raft's lease lasts.
	Behind bool
	// Stored is how far it has the log, as of its last answer in this term, if Known is set. Its Term is 0 after a refusal.
	Stored raftfacts.Position
	Known  bool
}

// Stream describes the inner transport to a follower. For any other server it returns the zero value.
func (g *Reign) Stream(id raft.ServerID) Stream {
	g.mu.Lock()
	defer g.mu.Unlock()
	f := g.followers[id]
	if f == nil {
		return Stream{}
	}
	now, guarded := time.Now(), !g.Over() && g.Guarded()
	return Stream{f.innerHeard, guarded && !f.innerWorks(now), guarded && f.behind(now), f.stored, !g.Over() && !f.answered.IsZero()}
}

// FailureTolerance returns how many more voters could fail and leave a quorum that keeps up.
// That is not known until each voter has had the time to store an entry of this term.
func (g *Reign) FailureTolerance() (voters int, known bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	awaited := g.count(func(f *follower) bool { return f.stored.Term != g.Number() && now.Sub(f.began) < f.trust() })
	if g.Over() || awaited > 0 {
		return 0, false
	}
	sound := g.count(func(f *follower) bool { return f.keepsUp(g.Number(), now) })
	return max(sound-g.needed, 0), true
}

// Support says how a leader stands with its voters. Just after a reign, it shows why that ended.
type Support struct {
	// Quorum is when a quorum had last answered on the inner transport, and Silent are
	// the voters that have not answered since.
	Quorum time.Time
	Silent []raft.ServerID
	// Resigned says that the plugin has given up the term.
	Resigned bool
	// Verdict is the rule's latest to leave office, which it reached when Decided says.
	Verdict handover.Verdict
	Decided time.Time
}

// Support returns the reign's. It is for the goroutine that calls Tend.
func (g *Reign) Support(now time.Time) Support {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := Support{Quorum: now, Resigned: errors.Is(g.Refusal(), errResigned), Verdict: g.verdict, Decided: g.decided}
	latest := slices.SortedFunc(slices.Values(g.voters), func(a, b *follower) int { return b.innerHeard.Compare(a.innerHeard) })
	if g.needed > 0 && g.needed <= len(latest) {
		s.Quorum = latest[g.needed-1].innerHeard
		for _, f := range latest[g.needed-1:] {
			s.Silent = append(s.Silent, f.server.ID)
		}
	}
	slices.Sort(s.Silent)
	return s
}
