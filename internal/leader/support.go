package leader

import (
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// Support says how a leader stands with its voters. Just after a reign, it shows why that ended.
type Support struct {
	// Quorum is when a quorum had last answered on the inner transport, and Silent are
	// the voters that have not answered since.
	Quorum time.Time
	Silent []raft.ServerID
	// Resigned says that the plugin has given up the term, and Hung for how long raft's main loop had hung by then.
	Resigned bool
	Hung     time.Duration
}

// Support returns the reign's.
func (g *Reign) Support(now time.Time) Support {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := Support{Quorum: now, Resigned: errors.Is(g.refusal, errResigned), Hung: g.hung}
	latest := slices.SortedFunc(slices.Values(g.voters), func(a, b *follower) int { return b.innerHeard.Compare(a.innerHeard) })
	if needed := g.gate.promises.Needed(); needed > 0 && needed <= len(latest) {
		s.Quorum = latest[needed-1].innerHeard
		for _, f := range latest[needed-1:] {
			s.Silent = append(s.Silent, f.server.ID)
		}
	}
	slices.Sort(s.Silent)
	return s
}

// resign hands over from a main loop that has hung for a time.
func (g *Reign) resign(hung time.Duration) {
	g.mu.Lock()
	g.hung = hung
	g.mu.Unlock()
	g.End(errResigned, true)
}

// Rebalanced returns when the latest transfer to a better voter began, or zero.
// It is for the goroutine that calls Tend.
func (s *Steward) Rebalanced() time.Time { return s.rebalanced }
