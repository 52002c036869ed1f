// Package handover holds the one rule by which a leader leaves office of its own accord:
//
//	A leader hands over when an entry has waited on it for longer than its patience, and
//	another voter shows that it would not have kept the entry waiting.
//
// Heartbeats bypass raft's main loop, so without this rule a leader that does no work would keep
// its followers for ever (hashicorp/raft#503). The package has no clock and does no I/O.
// The transcripts in testdata show each case.
package handover

import (
	"cmp"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// The patience is leastPatience and patienceTrips round trips. It doubles with each handover of the
	// group's in the last Memory, so that a stall which every server has in turn costs few elections.
	leastPatience, patienceTrips = 500 * time.Millisecond, 4
	// Memory is for how long a handover counts.
	Memory = 24 * time.Hour
	// MostDoublings is beyond any limit, and short of an overflow.
	MostDoublings = 16
	// LimitTimeouts is for how many HeartbeatTimeouts the main loop may hang where no voter can give evidence. The patience grows no further.
	LimitTimeouts = 5
	// A loop that replays the log shows no progress, so it gets one more limit for each so many entries.
	replayEntriesPerLimit = 100
	// A transfer that fails has refused writes for a while. So the next one waits for this
	// many HeartbeatTimeouts, and each after it twice as long, up to mostRetryTimeouts.
	firstRetryTimeouts, mostRetryTimeouts = 2, 720
)

// Settings are the host's.
type Settings struct {
	// StallTimeout is 0 for the default, and negative for never.
	StallTimeout time.Duration
	// HasStore says that this server has a Config.StableStore, and so expects evidence from the others.
	HasStore bool
	// Unguarded says that the host reads for as long as it believes that it leads, so no successor may come sooner than with stock raft.
	Unguarded bool
}

// A Rule is for one term.
type Rule struct {
	Settings

	// So long has an entry waited for the leader's disk, for a quorum, and for the state machine to reach mark.
	disk, quorum, machine time.Duration
	mark                  uint64
	// So long has the main loop been blocked while no quorum answered.
	cutOff time.Duration
	// reconnected says that the leader has tried new connections in the present wait for a quorum.
	reconnected bool
	// The next transfer waits for what is left of the latest retry.
	rest, retry time.Duration
}

// An Act is what a leader does with its office.
type Act uint8

const (
	// Stay keeps it.
	Stay Act = iota
	// Resign gives it up at once, and leaves the election to the followers.
	Resign
	// Transfer has raft hand it over, which loses nothing if it fails.
	Transfer
	// Rebalance is a Transfer for which no entry waits.
	Rebalance
)

// A Verdict is what follows from a look.
type Verdict struct {
	Act Act
	To  raft.ServerID // of a transfer
	// Reason says what has waited, and who would do better. Waited is 0 unless the reason is a stall.
	Reason string
	Waited time.Duration

	// Ask says that the voters should be asked during the next look, and Write that they should try their disks.
	Ask, Write bool
	// Reconnect are the voters whose connections should be doubted.
	Reconnect []raft.ServerID
}

// Span returns how long a look should last. A wait is noticed in one look, and the voters are asked in the next.
func (r *Rule) Span(rtt time.Duration) time.Duration {
	patience := leastPatience
	if r.StallTimeout > 0 {
		patience = min(r.StallTimeout, patience)
	}
	return (patience + patienceTrips*rtt) / 2
}

// Step takes the next look.
func (r *Rule) Step(l *Look) Verdict {
	reconnects := !r.reconnected && r.quorum+l.Took >= 2*r.Span(l.RTT)
	r.count(l)
	var v Verdict
	for _, judge := range []func(*Look) Verdict{r.judgeOffice, r.judgeDisk, r.judgeMachine, r.judgeQuorum, r.judgeRivals} {
		v = judge(l)
		if r.allows(v, l) {
			break
		}
		v = Verdict{}
	}
	if v.To != "" {
		r.retry = min(max(2*r.retry, firstRetryTimeouts*l.Timeout), mostRetryTimeouts*l.Timeout)
		r.rest = r.retry
	}
	if reconnects {
		// If others have ended the wait meanwhile, only a voter that says it is idle is worth a new connection.
		idle := func(v Voter) bool { return !v.Busy && (v.Understood || r.quorum > 0) }
		v.Reconnect = l.who(func(v Voter) bool { return v.Alive && idle(v) && max(v.Owes, v.Unfed) >= l.Took })
		r.reconnected = len(v.Reconnect) > 0 && r.quorum > 0
	}
	v.Write = r.disk > 0 && waitsForDisk(l) && !r.endures()
	v.Ask = v.Write || r.quorum > 0 || r.machine > 0
	return v
}

// count adds a look to each wait that has lasted through it, and ends the others.
func (r *Rule) count(l *Look) {
	add := func(waited time.Duration, waits bool) time.Duration {
		if waits {
			return waited + l.Took
		}
		return 0
	}
	if l.Applied >= r.mark {
		r.mark, r.machine = l.Before.Committed, 0
	}
	// A loop that is busy with slow writes may never be idle, so only one that shows no progress hangs.
	hangs := l.Blocked && l.Before == l.After && !l.QueueFull
	uncommitted := l.After.Committed == l.Before.Committed && l.Before.Committed < l.Before.Stored
	r.disk = add(r.disk, hangs && !l.Restoring)
	r.machine = add(r.machine, l.Tracked && l.Applied < r.mark && !l.Restoring)
	r.quorum = add(r.quorum, uncommitted && !l.Restoring)
	r.cutOff = add(r.cutOff, l.Blocked && l.CutOff)
	r.reconnected = r.reconnected && r.quorum > 0
	r.rest = max(r.rest-l.Took, 0)
}

// allows reports whether a verdict is to leave, and the settings and the leader's state let it.
func (r *Rule) allows(v Verdict, l *Look) bool {
	if v.Act == Stay || v.Waited > 0 && r.endures() {
		return false
	}
	return v.Act == Resign || !l.Transferring && r.rest == 0
}

// endures reports whether the host wants every stall waited out.
func (r *Rule) endures() bool { return r.StallTimeout < 0 || r.StallTimeout == 0 && r.Unguarded }

func (r *Rule) limit(l *Look) time.Duration { return cmp.Or(r.StallTimeout, LimitTimeouts*l.Timeout) }

// patience counts the handovers that each voter remembers of itself, so that no server needs to hear of another's at the time.
func (r *Rule) patience(l *Look) time.Duration {
	handovers := int(l.Handovers)
	for _, v := range l.Voters {
		handovers += int(v.Handovers)
	}
	return cmp.Or(r.StallTimeout, min(2*r.Span(l.RTT)<<min(handovers, MostDoublings), r.limit(l)))
}

func stalled(act Act, what string, waited time.Duration, evidence string, who []raft.ServerID) Verdict {
	v := Verdict{Act: act, Waited: waited, Reason: fmt.Sprintf("an entry had waited %v for %s, while %v %s", waited.Round(time.Millisecond), what, who, evidence)}
	if act == Transfer {
		v.To = who[0]
	}
	return v
}

// judgeOffice does what raft would do itself, if it could see that far.
func (r *Rule) judgeOffice(l *Look) Verdict {
	switch {
	case r.cutOff >= l.Timeout: // only the main loop checks raft's lease, and datagrams would keep the followers loyal
		return Verdict{Act: Resign, Reason: "no quorum answered, and raft's main loop was too busy to notice"}
	case l.TargetLost && !r.Unguarded: // raft would refuse writes until its ElectionTimeout
		return Verdict{Act: Resign, Reason: "the target of a transfer had fallen silent"}
	}
	return Verdict{}
}

// waitsForDisk reports whether a loop that hangs is writing. Another's write says nothing about reading the log.
func waitsForDisk(l *Look) bool { return l.After.Replaying() == 0 }

func (r *Rule) judgeDisk(l *Look) Verdict {
	wrote := l.who(func(v Voter) bool { return v.Alive && v.Wrote })
	if r.disk >= r.patience(l) && l.couldElect(wrote) {
		return stalled(Resign, "the leader's disk", r.disk, "could write", wrote)
	}
	// Where evidence is to be had, its absence means that the voter's disk has stalled too.
	expected := r.HasStore && waitsForDisk(l)
	mayWrite := l.who(func(v Voter) bool { return v.Alive && (!expected || v.Wrote || v.Answered && !v.HasStore) })
	limits := 1 + float64(l.After.Replaying())/replayEntriesPerLimit
	if r.disk > 0 && r.disk.Seconds() >= limits*r.limit(l).Seconds() && l.couldElect(mayWrite) {
		return stalled(Resign, "the leader's disk", r.disk, "answered heartbeats", mayWrite)
	}
	return Verdict{}
}

func (r *Rule) judgeMachine(l *Look) Verdict {
	applied := l.who(func(v Voter) bool { return v.isHeir() && v.Applied >= r.mark })
	act := Transfer
	if l.Blocked {
		act = Resign
	}
	possible := act == Transfer || l.couldElect(l.who(func(v Voter) bool { return v.Alive }))
	if r.machine > 0 && r.machine >= r.patience(l) && len(applied) > 0 && possible {
		return stalled(act, "the leader's state machine", r.machine, "had applied it", applied)
	}
	return Verdict{}
}

func (r *Rule) judgeQuorum(l *Look) Verdict {
	patience := r.patience(l)
	missed := func(v Voter) bool { return v.Owes >= v.Transit+2*patience } // once on each connection
	reached := l.who(func(v Voter) bool { return v.Alive && !missed(v) })
	able := l.who(func(v Voter) bool { return v.Fit && v.Understood && !v.Busy })
	if r.reconnected && len(reached) < l.Needed && l.couldElect(able) {
		return stalled(Resign, "a quorum", r.quorum, "were idle and could elect another leader", able)
	}

	// Raft sends a follower nothing while it opens a snapshot, which may take long or fail each time.
	opening := max(r.StallTimeout, l.Timeout)
	neglected := l.who(func(v Voter) bool { return v.InTouch && v.Unfed > opening })
	willing := l.who(func(v Voter) bool { return v.InTouch && (v.Unfed > opening || v.Owes < l.Took) })
	heirs := l.who(Voter.isHeir)
	if r.quorum >= opening && len(neglected) > 0 && len(willing) >= l.Needed && len(heirs) > 0 {
		return stalled(Transfer, "the leader to read its snapshot or its log", r.quorum, "had caught up", heirs)
	}
	return Verdict{}
}

// judgeRivals is the same comparison, which the heartbeat layer has made over a longer time.
func (r *Rule) judgeRivals(l *Look) Verdict {
	if better := l.who(func(v Voter) bool { return v.isHeir() && v.Better }); len(better) > 0 {
		return Verdict{Act: Rebalance, To: better[0], Reason: fmt.Sprintf("%s was clearly better", better[0])}
	}
	return Verdict{}
}
