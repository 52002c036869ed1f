package leader

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A progress is how far one follower's log has come. It is told the time, and does no I/O.
type progress struct {
	began time.Time
	known bool   // it has answered an append in this term
	has   uint64 // its last index that may agree with the leader's log
	// goal was the commit index at set. Under load a sound follower always lacks
	// something, so what counts is level: it has all that was committed then.
	goal       uint64
	set, level time.Time
}

func (p *progress) send(req *raft.AppendEntriesRequest, now time.Time) {
	if req != nil && p.set.IsZero() {
		p.goal, p.set = req.LeaderCommitIndex, now
	}
}

func (p *progress) answer(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) {
	if p.known = true; !resp.Success {
		p.has, p.level = min(resp.LastLog, req.PrevLogEntry), time.Time{}
		return
	}
	if p.has = raftfacts.End(req).Index; p.has >= p.goal && !p.set.IsZero() {
		p.level, p.set = p.set, time.Time{}
	}
}

// keepsUp reports whether the follower answers, and has what was committed about raft's lease ago.
func (f *follower) keepsUp(term, committed uint64, now time.Time) bool {
	patience := f.trust() + f.lease/behindLeaseDivisor
	// Either sign shows a stop long before the patience ends.
	refuses := f.failing && f.innerHeard.Before(f.innerSent)
	silent := f.innerHeard.Before(f.overdue) && now.Sub(f.overdue) > targetGrace+2*f.rtt
	answers := !refuses && !silent && now.Sub(f.innerHeard) < patience
	level := f.progress.has >= committed || now.Sub(f.progress.level) < patience
	return answers && level && f.stored.Term == term && !f.behind(now)
}

// Lag returns how many committed entries a follower has not confirmed, if it has answered in this term.
func (g *Reign) Lag(id raft.ServerID, p raftfacts.Progress) (entries uint64, known bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f := g.followers[id]
	if f == nil || g.over || !f.progress.known {
		return 0, false
	}
	return p.Committed - min(f.progress.has, p.Committed), true
}

// Confirmed returns up to where a follower's last answer has shown it to have the log.
func (g *Reign) Confirmed(id raft.ServerID) uint64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.followers[id]; f != nil {
		return f.stored.Index
	}
	return 0
}

// FailureTolerance returns how many more voters could fail and leave a quorum that keeps up.
// That is not known until each voter has had the time to store an entry of this term.
func (g *Reign) FailureTolerance(p raftfacts.Progress) (voters int, known bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	awaited := g.count(func(f *follower) bool { return f.stored.Term != g.Term() && now.Sub(f.progress.began) < f.trust() })
	if g.over || awaited > 0 {
		return 0, false
	}
	sound := g.count(func(f *follower) bool { return f.keepsUp(g.Term(), p.Committed, now) })
	return max(sound-g.gate.promises.Needed(), 0), true
}
