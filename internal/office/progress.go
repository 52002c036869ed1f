package office

import (
	"cmp"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/link"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A follower is behind once it has stored nothing for the trust and raft's lease over
// behindLeaseDivisor. The trust holds the other half of the lease.
const behindLeaseDivisor = 2

// A progress is how raft feeds one follower, and how far that one's log has come. It is told the time, and does no I/O.
type progress struct {
	began time.Time
	// stored is where its log agreed with the leader's in its last answer to an append. After a
	// refusal its Term is 0, and its Index is the last that may agree.
	stored   raftfacts.Position
	answered time.Time // the latest append
	// level is when it last had all that was committed as the request left. Under load a sound follower always lacks something.
	level time.Time
	// owedSince is when the first append or snapshot left that it has not stored; zero if there is none.
	owedSince time.Time
	largest   int64 // the size of the largest request since it last owed nothing

	last  uint64    // the index at which the latest append ends
	stuck bool      // that one is a snapshot, or has had no answer that invites the next
	due   time.Time // since when raft could have sent the next
	// agreed says that it has stored entries of this leader's since its last snapshot or mismatch. For floor, see bears.
	agreed bool
	floor  uint64

	// timed is the index at which the append that is being timed ends, or 0. That append left at sent.
	timed uint64
	sent  time.Time
}

// bears reports whether the follower takes no harm if raft sends the entries after an index again, and the first copies
// arrive at any later time. Nothing else makes the plugin repeat an append, give one up or refuse its answer.
//
// Raft refuses a second copy unless it still has the entry before it, and is then sent a snapshot, at which a store without
// gaps loses entries. A late copy that follows a snapshot puts its membership back. So the floor lies beyond the start
// of the log, within the trailing entries, and no earlier than the last change of membership.
func (p *progress) bears(index uint64) bool { return p.agreed && index >= p.floor }

// send notes a request, given how many trailing entries a log keeps.
func (p *progress) send(r guard.Request, trailing uint64, now time.Time) {
	p.stuck, p.owedSince = true, cmp.Or(p.owedSince, now)
	if r.Append == nil {
		p.agreed, p.largest = false, r.Snapshot.Size
		return
	}
	p.last, p.largest = raftfacts.End(r.Append).Index, max(p.largest, raftfacts.Size(r.Append))
	p.floor = max(p.floor, raftfacts.LastReconfiguration(r.Append), p.last+1-min(trailing, p.last))
	if len(r.Append.Entries) > 0 && (p.timed == 0 || p.last <= p.timed) {
		p.timed, p.sent = p.last, now
	}
}

// answer notes one. If that is to an append which was timed, it returns how long the follower took to store it.
func (p *progress) answer(r guard.Request, resp raft.AppendEntriesResponse, rtt time.Duration, now time.Time) (took time.Duration, timed bool) {
	if resp.Success && (r.Append != nil || r.Snapshot != nil) {
		p.owedSince = time.Time{}
	}
	if r.Append == nil {
		return 0, false
	}
	end := raftfacts.End(r.Append)
	p.stored = end
	if resp.Success && !p.agreed && len(r.Append.Entries) > 0 {
		p.agreed, p.floor = true, max(p.floor, r.Append.PrevLogEntry+1)
	}
	if resp.Success && end.Index < p.last { // a later append is on its way
		p.owedSince = now
	}
	switch {
	case !resp.Success:
		p.stored, p.level = raftfacts.Position{Index: min(resp.LastLog, r.Append.PrevLogEntry)}, time.Time{}
		failedWrite := !resp.NoRetryBackoff && resp.Term == r.Append.Term // and no mismatch
		p.agreed = p.agreed && failedWrite
	case end.Index >= r.Append.LeaderCommitIndex:
		p.level = now
	}
	// After any other refusal raft backs off, and the follower is to blame.
	if end.Index == p.last && (resp.Success || resp.NoRetryBackoff) {
		p.stuck, p.due, p.largest = false, now, 0
	}
	// In a pipeline the follower begins an append only once it has answered the one before.
	took, p.answered = min(now.Sub(p.sent)-rtt, now.Sub(p.answered)), now
	if p.timed == 0 || end.Index < p.timed && resp.Success {
		return 0, false
	}
	timed, p.timed = resp.Success && end.Index == p.timed, 0
	return took, timed
}

// unfed returns for how long raft has left the follower without a request, although it may lack some of the entries up to last.
func (p *progress) unfed(last uint64, now time.Time) time.Duration {
	if lacks := p.stored.Term == 0 || p.stored.Index < last; !lacks || p.stuck {
		return 0
	}
	return now.Sub(p.due)
}

// caughtUp reports whether the follower has nearly all that is committed, so that a transfer would not have to wait for it.
func (f *follower) caughtUp(term uint64, p raftfacts.Progress, now time.Time) bool {
	const batches = 4 * 64                                                                // of raft's default size
	gaining := f.stored.Index+batches >= p.Committed && f.unfed(p.Stored, now) <= f.lease // raft spins on a target that it cannot feed
	return f.stored.Term == term && gaining && !f.behind(now)
}

// transit returns for how long loss and size may keep what the follower owes on its way.
func (f *follower) transit() time.Duration { return f.trust() + time.Duration(f.largest)*link.PerByte }

func (f *follower) patience() time.Duration { return f.trust() + f.lease/behindLeaseDivisor }

func (f *follower) behind(now time.Time) bool {
	return !f.owedSince.IsZero() && now.Sub(f.owedSince) > f.patience()
}

// gone reports whether a follower that has answered datagrams has fallen silent on both sockets.
func (f *follower) gone(now time.Time) bool {
	return !f.overdue.IsZero() && now.Sub(f.overdue) > targetGrace && now.Sub(f.innerHeard) > targetGrace+2*f.rtt
}

// keepsUp reports whether the follower answers, and has what was committed about raft's lease ago.
func (f *follower) keepsUp(term uint64, now time.Time) bool {
	// Either sign shows a stop long before the patience ends.
	refuses := f.failing && f.innerHeard.Before(f.innerSent)
	silent := f.innerHeard.Before(f.overdue) && f.gone(now)
	return !refuses && !silent && now.Sub(f.level) < f.patience() && f.stored.Term == term && !f.behind(now)
}

// ownWrites times the leader's disk. Raft stamps each batch of entries just before it stores the batch.
type ownWrites struct {
	index   uint64    // of the last entry that raft has sent to anyone
	stamped time.Time // that entry's stamp
}

// send notes an append. If the append has entries of the term that no other has had, send returns
// the longest that storing a batch of them can have taken. A batch is stored before it is sent, and
// also before the next is stamped, which tells more while the followers keep raft waiting.
func (w *ownWrites) send(req *raft.AppendEntriesRequest, now time.Time) (took time.Duration, timed bool) {
	for _, e := range req.Entries {
		if e.Index <= w.index || e.Term != req.Term || e.AppendedAt.IsZero() {
			continue
		}
		if age := now.Sub(e.AppendedAt); !timed || age < took {
			took, timed = age, true
		}
		if e.AppendedAt.After(w.stamped) {
			took = min(took, e.AppendedAt.Sub(w.stamped))
		}
		w.index, w.stamped = e.Index, e.AppendedAt
	}
	return took, timed
}
