package event

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// String returns one sentence for an operator. Its wording may change, so programs should read the fields.
func (e Event) String() string {
	server, leader, outage := name(e.Server), name(e.Leader), e.Outage.Round(time.Millisecond)
	switch e.Kind {
	case LeaderElected:
		if e.Cause == Start {
			return fmt.Sprintf("%s leads term %d, and is the first leader that %s has known, %s after its start.", leader, e.Term, server, outage)
		}
		return fmt.Sprintf("%s leads term %d after an outage of %s%s.", leader, e.Term, outage, e.why())
	case LeaderBack:
		return fmt.Sprintf("%s still leads term %d, but %s did not hear it for %s%s.", leader, e.Term, server, outage, e.why())
	case LeaderLost:
		return fmt.Sprintf("%s has had no leader for %s%s.", server, outage, e.why())
	case QuorumLost:
		return fmt.Sprintf("%s has had no leader for %s, and reaches no quorum without %s.", server, outage, names(e.Missing))
	case AllowanceChanged:
		return fmt.Sprintf("%s now allows %s for a pause of the leader's process, and %s for a freeze of its host.",
			server, e.PauseAllowance.Round(time.Millisecond), e.FreezeAllowance.Round(time.Millisecond))
	case PathChanged:
		return fmt.Sprintf("The path of heartbeats between %s and %s is now %q.", server, name(e.Peer), e.Path)
	case Armed:
		return fmt.Sprintf("Fast failover is armed on %s.", server)
	case Disarmed:
		return fmt.Sprintf("Fast failover is not armed on %s: %s.", server, e.Reason)
	case BackstopEngaged:
		return fmt.Sprintf("The backstop has switched the plugin off on %s, since a quorum answered and still nothing committed.", server)
	case BackstopReleased:
		return fmt.Sprintf("The backstop no longer keeps the plugin off on %s, since a leader has been steady.", server)
	}
	return fmt.Sprintf("%s saw an event of the kind %q in term %d.", server, e.Kind, e.Term)
}

var predicates = map[Cause]string{
	Crash:       "crashed",
	Pause:       "was paused",
	Silence:     "fell silent",
	Resignation: "resigned",
	Transfer:    "transferred leadership",
	Rebalance:   "handed over to a clearly better server",
	Timer:       "fell silent while only raft's own timer watched it",
}

// why returns the clauses that give the cause.
func (e Event) why() (text string) {
	switch predicate, known := predicates[e.Cause]; {
	case known:
		text = fmt.Sprintf(", because %s %s", name(e.Previous), predicate)
	case e.Cause == Removal:
		text = ", because " + name(e.Server) + " was removed from the group"
	case e.Cause == Quorum && len(e.Missing) > 0:
		text = fmt.Sprintf(", for want of a quorum: %s did not answer %s", names(e.Missing), name(e.Server))
	case e.Cause == Quorum:
		text = ", for want of a quorum"
	default:
		text = fmt.Sprintf(", for a reason that %s did not see", name(e.Server))
	}
	if e.Reason != "" {
		text += " after " + e.Reason
	}
	if e.Stalled > 0 {
		text += fmt.Sprintf("; %s itself did not run for %s of that time", name(e.Server), e.Stalled.Round(time.Millisecond))
	}
	return text
}

// name quotes an ID that could break a line of a log, or be overlooked.
func name(id raft.ServerID) string {
	quoted := strconv.Quote(string(id))
	if id == "" || len(quoted) != len(id)+len(`""`) {
		return quoted
	}
	return string(id)
}

func names(ids []raft.ServerID) string {
	all := make([]string, len(ids))
	for i, id := range ids {
		all[i] = name(id)
	}
	return strings.Join(all, " and ")
}
