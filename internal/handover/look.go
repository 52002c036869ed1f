package handover

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A Look is what a leader has seen in one short span of time.
type Look struct {
	// Took is the span's planned length, so that a pause of the process does not count.
	Took time.Duration
	// Timeout is HeartbeatTimeout, and RTT is the round trip to the farthest voter.
	Timeout, RTT time.Duration
	// Before and After are raft's progress at the ends of the span.
	Before, After raftfacts.Progress
	// Blocked says that raft's main loop was never idle, and QueueFull that it waits for the state machine.
	Blocked, QueueFull bool
	// Applied is how far the state machine has come, if that is Tracked.
	Applied uint64
	Tracked bool
	// Restoring says that the host keeps the leader busy on purpose.
	Restoring bool
	// CutOff says that raft would find that its lease has run out.
	CutOff bool
	// Transferring says that a transfer of the plugin's is under way. TargetLost says that
	// the target of any transfer has fallen silent, and that a quorum still answers.
	Transferring, TargetLost bool
	// Handovers is how often a stall has made this server hand over in the last [Memory].
	Handovers uint8

	// Voters are the others, first in line first. Needed of them make a quorum with the leader.
	Voters []Voter
	Needed int
}

// A Voter is what the leader knows of another.
type Voter struct {
	ID raft.ServerID
	// Alive says that it answers heartbeats, and InTouch that it answers on the inner transport.
	Alive, InTouch bool
	// Fit says that it reaches the others, keeps its state machine up to date and has not lately failed as leader.
	// CaughtUp says that a transfer would not have to wait for it, and Better that Config.Rebalance prefers it.
	Fit, CaughtUp, Better bool
	// Owes is for how long it has stored nothing of what it was sent. Loss and size explain a wait of Transit.
	Owes, Transit time.Duration
	// Unfed is for how long it has lacked entries while raft has sent it nothing.
	Unfed time.Duration
	// Answered says that it has answered a question within the span.
	Answered bool
	Answer
}

// An Answer is what a voter says of itself, in the order of its bytes. It is zero for one that does not understand the question.
type Answer struct {
	Understood bool
	// Busy says that its main loop has something in hand.
	Busy bool
	// HasStore says that it has a Config.StableStore, and Wrote that it has just written to that.
	HasStore, Wrote bool
	// Handovers is as in [Look], and Applied is 0 unless it tracks its state machine.
	Handovers uint8
	Applied   uint64
}

// who returns the voters that satisfy is.
func (l *Look) who(is func(Voter) bool) (ids []raft.ServerID) {
	for _, v := range l.Voters {
		if is(v) {
			ids = append(ids, v.ID)
		}
	}
	return ids
}

// couldElect reports whether some voters are a quorum without the leader.
func (l *Look) couldElect(ids []raft.ServerID) bool { return len(ids) > l.Needed }

func (v Voter) isHeir() bool { return v.Fit && v.CaughtUp }
