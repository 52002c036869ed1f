package scenario

import (
	"fmt"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

func TestRollingUpgradeAndDowngradeCostNoExtraElection(t *testing.T) {
	t.Parallel()
	mixed := func(n *node, conf *raft.Config) { simcluster.Multiply(float64(1+n.Index%3))(n, conf) }
	for _, opts := range []options{{Stock: true}, {Stock: true, Voters: 5, RTT: 40 * ms, Raft: mixed}} {
		if harness.Quick() && opts.Voters > 3 {
			continue
		}
		harness.Trials(t, 2, opts, func(s *Sim) {
			s.Steady()
			for _, stock := range []bool{false, true} {
				for _, n := range s.Nodes {
					n.Stock = stock
					n.Restart()
					if n == s.Incumbent {
						s.Successor()
						s.Incumbent, s.IncumbentTerm = s.Leader(), s.Term()
					}
					time.Sleep(8 * time.Second)
					s.WantNoElection()
				}
			}
			wantEqualState(s)
		})
	}
}

func TestMixedClusterFailsOverNoSlowerThanStock(t *testing.T) {
	harness.Long(t)
	t.Parallel()
	harness.NeedsFullRun(t)
	for _, plugins := range []int{1, 2, 3, 4} {
		t.Run(fmt.Sprintf("%d of 5", plugins), func(t *testing.T) {
			t.Parallel()
			opts := options{Voters: 5, Prepare: func(n *node) { n.Stock = n.Stock || n.Index >= plugins }}
			mixed, stock := harness.Versus(t, 60, opts, (*Sim).Failover)
			// Where too few run the plugin to matter, the two are samples of one
			// distribution, whose means differ by about 5% of itself.
			if mixed.Mean() > stock.Mean()*5/4 || plugins == 4 && mixed.Mean() > stock.Mean()/2 {
				t.Errorf("mean failover is %v; stock's is %v", mixed.Mean(), stock.Mean())
			}
		})
	}
}
