package overview

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
)

// A Level says how urgently the cluster needs an operator.
type Level string

const (
	// Good says that all members answer, and that the cluster would survive a failure.
	Good Level = "good"
	// Warn says that the cluster takes writes, but something is missing.
	Warn Level = "warn"
	// Bad says that writes through this agent fail.
	Bad Level = "bad"
)

// Health is the page's header.
type Health struct {
	Level            Level
	Headline, Detail string
}

func (c cluster) health() Health {
	faults, up, stuck := c.faults(), len(c.answering()), c.stuck()
	health := func(level Level, headline, verdict string) Health {
		return Health{level, headline, strings.Join(append([]string{verdict}, faults...), " ")}
	}
	switch {
	case len(c.reports) == 0:
		return Health{Bad, "Not in a cluster yet", c.agent + " is waiting to join one."}
	case !c.has(c.agent):
		return Health{Bad, c.agent + " is not a member of the cluster", "It was removed, or has not finished joining."}
	case up < c.quorum():
		return health(Bad, "No quorum", fmt.Sprintf("Writes need %d of %s, and %s reaches %d.", c.quorum(), count(c.voters(), "voter"), c.agent, up))
	case c.leader == "":
		return health(Bad, "No leader", fmt.Sprintf("Writes wait for an election among the %s that are up.", count(up, "voter")))
	case slices.Contains(stuck, c.leader) || up-len(stuck) < c.quorum():
		return health(Bad, "Writes wait for a disk", fmt.Sprintf("%s leads term %d.", c.leader, c.term))
	}

	headline, tolerance := fmt.Sprintf("Leader %s, term %d", c.leader, c.term), c.tolerance()
	if behind := up - len(stuck) - c.quorum() - tolerance; behind > 0 {
		faults = append(faults, cmp.Or(c.laggards(behind), "Not every voter keeps up with the leader")+".")
	}
	if off := c.whyOff(); off != "" && tolerance > 0 {
		faults = append(faults, "Fast failover is off: "+off+".")
	}
	if c.voters() < 3 {
		faults = append(faults, fmt.Sprintf("It has %s, and needs 3 for that.", count(c.voters(), "voter")))
	}
	switch {
	case tolerance == 0:
		return health(Warn, headline, "The cluster would not survive a failure.")
	case up-len(stuck) == c.voters() && len(faults) > 0:
		return health(Warn, headline, fmt.Sprintf("The cluster would survive %s.", count(tolerance, "failure")))
	case len(faults) > 0:
		return health(Warn, headline, fmt.Sprintf("The cluster would survive %s.", count(tolerance, "more failure")))
	}
	return health(Good, headline, fmt.Sprintf("The cluster would survive %s. All %d voters are up.", count(tolerance, "failure"), up))
}

// tolerance is the plugin's figure, unless fewer voters answer: that figure can be seconds old, and stock raft has none.
func (c cluster) tolerance() int {
	tolerance := max(len(c.answering())-len(c.stuck())-c.quorum(), 0)
	for _, s := range c.statuses() {
		if s.FailureToleranceKnown && s.Term == c.term && (c.lead == nil || s == c.lead) {
			figure := s.FailureTolerance
			if s.Lately != nil {
				figure = s.Lately.FailureTolerance
			}
			tolerance = min(tolerance, figure)
		}
	}
	return tolerance
}

func (c cluster) faults() (sentences []string) {
	if silent := c.names(Report.silent); len(silent) > 0 {
		sentences = append(sentences, subject(silent, "does", "do")+" not answer.")
	}
	if odd := c.names(func(r Report) bool { return r.OtherToken }); len(odd) > 0 {
		sentences = append(sentences, fmt.Sprintf("%s another token than %s, so requests between them fail.", subject(odd, "has", "have"), c.agent))
	}
	if stuck := c.stuck(); len(stuck) > 0 {
		sentences = append(sentences, fmt.Sprintf("The %s of %s stalled.", agree(stuck, "disk", "disks"), subject(stuck, "has", "have")))
	}
	return sentences
}

// laggards names the n followers that are up and have confirmed the least, if that shows. The plugin counts them, but does not name them.
func (c cluster) laggards(n int) string {
	if c.lead == nil {
		return ""
	}
	lags := map[string]uint64{}
	for _, p := range c.lead.Peers {
		if lags[p.Name] = p.Lag; !p.LagKnown || p.Path == "none" {
			lags[p.Name] = math.MaxUint64
		}
	}
	names := slices.DeleteFunc(c.answering(), func(name string) bool { return lags[name] == 0 || slices.Contains(c.stuck(), name) })
	if len(names) < n {
		return ""
	}
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(lags[b], lags[a]) })
	return subject(names[:n], "does", "do") + " not keep up with the leader"
}
