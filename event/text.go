package event

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// sentences and clauses are the wording. String fills in the words in braces.
var sentences = map[Kind]string{
	LeaderElected:    "{leader} leads term {term} after an outage of {outage}{why}.",
	LeaderBack:       "{leader} still leads term {term}, but {server} did not hear it for {outage}{why}.",
	LeaderLost:       "{server} has had no leader for {outage}{why}.",
	QuorumLost:       "{server} has had no leader for {outage}, and reaches no quorum without {missing}.",
	AllowanceChanged: "{server} now allows {pause} for a pause of the leader's process, and {freeze} for a freeze of its host.",
	PathChanged:      "The path of heartbeats between {server} and {peer} is now {path}.",
	Armed:            "Fast failover is armed on {server}.",
	Disarmed:         "Fast failover is not armed on {server}: {reason}.",
	BackstopEngaged:  "The backstop has switched the plugin off on {server}, since a quorum answered and still nothing committed.",
	BackstopReleased: "The backstop no longer keeps the plugin off on {server}, since a leader has been steady.",
}

var clauses = map[Cause]string{
	Crash:       ", because {previous} crashed",
	Pause:       ", because {previous} was paused",
	Silence:     ", because {previous} fell silent",
	Resignation: ", because {previous} resigned",
	Transfer:    ", because {previous} transferred leadership",
	Rebalance:   ", because {previous} handed over to a clearly better server",
	Timer:       ", because {previous} fell silent while only raft's own timer watched it",
	Removal:     ", because {server} was removed from the group",
	Quorum:      ", for want of a quorum",
}

// String returns one sentence for an operator. Its wording may change, so programs should read the fields.
func (e Event) String() string {
	sentence := cmp.Or(sentences[e.Kind], "{server} saw an event of the kind {kind} in term {term}.")
	if e.Kind == LeaderElected && e.Cause == Start {
		sentence = "{leader} leads term {term}, and is the first leader that {server} has known, {outage} after its start."
	}
	// A replacer does not read what it has put in, so an ID with braces stays as it is.
	return strings.NewReplacer(
		"{server}", name(e.Server), "{leader}", name(e.Leader), "{previous}", name(e.Previous), "{peer}", name(e.Peer), "{missing}", names(e.Missing),
		"{outage}", rounded(e.Outage), "{stalled}", rounded(e.Stalled), "{pause}", rounded(e.PauseAllowance), "{freeze}", rounded(e.FreezeAllowance),
		"{term}", strconv.FormatUint(e.Term, 10), "{kind}", strconv.Quote(string(e.Kind)), "{path}", strconv.Quote(e.Path), "{reason}", e.Reason,
	).Replace(strings.ReplaceAll(sentence, "{why}", e.why()))
}

// why returns the clauses that give the cause.
func (e Event) why() string {
	text := cmp.Or(clauses[e.Cause], ", for a reason that {server} did not see")
	if e.Cause == Quorum && len(e.Missing) > 0 {
		text += ": {missing} did not answer {server}"
	}
	if e.Reason != "" {
		text += " after {reason}"
	}
	if e.Stalled > 0 {
		text += "; {server} itself did not run for {stalled} of that time"
	}
	return text
}

func rounded(d time.Duration) string { return d.Round(time.Millisecond).String() }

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
