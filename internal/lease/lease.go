package lease

import (
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// A Lease is what the leader of one term has been promised. The zero value has no
// members, and does not hold.
type Lease struct {
	credits []credit
	alone   bool // the leader is a quorum by itself
	needed  int  // else how many other voters make one with it
	// until is a lower bound of the lease's end, to save looking.
	until time.Time
}

type credit struct {
	Member
	end time.Time
	// Answers to heartbeats sent before this may hold promises that were retracted.
	floor time.Time
}

// SetMembers sets the group, and says whether the leader has a vote in it.
func (l *Lease) SetMembers(others []Member, leaderVotes bool) {
	credits, voters := make([]credit, len(others)), 0
	for i, m := range others {
		if c := l.find(m.ID); c != nil {
			credits[i] = *c
		}
		credits[i].Member = m
		if m.Voter {
			voters++
		}
	}
	needed := voters/2 + 1
	if leaderVotes {
		needed = (voters + 1) / 2
	}
	*l = Lease{credits: credits, needed: needed, alone: needed == 0}
}

// Needed returns how many other voters make a quorum with the leader.
func (l *Lease) Needed() int { return l.needed }

// Credit records a promise that answers a heartbeat. worth is from [Worth].
func (l *Lease) Credit(id string, sent time.Time, worth time.Duration) {
	if c := l.find(id); c != nil && !sent.Before(c.floor) {
		c.end = instant.Max(c.end, sent.Add(worth))
	}
}

// Retract is Credit for an answer that takes back the member's earlier promises.
func (l *Lease) Retract(id string, sent time.Time, worth time.Duration, now time.Time) {
	if c := l.find(id); c != nil {
		c.end, c.floor, l.until = sent.Add(worth), now, instant.Min(l.until, now)
	}
}

// End returns when the member's promises run out.
func (l *Lease) End(id string) time.Time {
	if c := l.find(id); c != nil {
		return c.end
	}
	return time.Time{}
}

func (l *Lease) find(id string) *credit {
	for i := range l.credits {
		if l.credits[i].ID == id {
			return &l.credits[i]
		}
	}
	return nil
}

// Holds reports whether a quorum of voters is under promise.
func (l *Lease) Holds(now time.Time) bool {
	if l.alone || now.Before(l.until) {
		return true
	}
	var buf [16]time.Time
	ends := buf[:0]
	for _, c := range l.credits {
		if c.Voter {
			ends = append(ends, c.end)
		}
	}
	if l.needed == 0 || len(ends) < l.needed {
		return false
	}
	slices.SortFunc(ends, time.Time.Compare)
	l.until = ends[len(ends)-l.needed]
	return now.Before(l.until)
}

// Until returns the end of the lease as the last call of Holds saw it. It is
// zero for a leader that is a quorum by itself.
func (l *Lease) Until() time.Time { return l.until }
