package lease

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// An account is what the Book knows of another member.
type account struct {
	Member
	word Word // its latest, or zero
	promised
}

// promised is what a member has promised in the term that this node leads.
type promised struct {
	// end is when its promises run out, and firm when those in datagrams do.
	end, firm time.Time
	// Answers to heartbeats sent before floor may hold promises that were retracted.
	floor time.Time
	// Its latest answer's retraction, if that made one, and the one that it may be told is agreed to.
	asked, agreed retraction
}

// A retraction names an answer by its sender's run and clock. The zero value is none.
type retraction struct {
	run uint64
	ts  time.Duration
}

// credit counts a promise from when the heartbeat was sent, which was before it was made.
func (p *promised) credit(sent time.Time, worth time.Duration, firm bool) {
	if sent.Before(p.floor) {
		return
	}
	p.end = instant.Max(p.end, sent.Add(worth))
	if firm {
		p.firm = instant.Max(p.firm, sent.Add(worth))
	}
}

// retract is credit for a datagram that takes back all earlier promises, of both kinds.
func (p *promised) retract(sent time.Time, worth time.Duration, now time.Time) {
	p.end, p.firm, p.floor = sent.Add(worth), sent.Add(worth), now
}

// account returns a member's. For anyone else it returns a blank one that is not kept.
func (b *Book) account(id string) *account {
	for i := range b.others {
		if b.others[i].ID == id {
			return &b.others[i]
		}
	}
	return new(account)
}

// Lead says that the host has won a term. It does nothing for a term that this node leads
// already, has given up or has left behind.
func (b *Book) Lead(term uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if term <= max(b.led, b.over) {
		return
	}
	b.enter(term)
	b.led, b.waived = term, false
	// A leader gives no word, so whenever a word names this term, the term has ended.
	b.witness.leader, b.witness.ended = Reign{Leader: b.self, Term: term}, true
	for i := range b.others {
		b.others[i].promised = promised{}
	}
}

func (b *Book) leads(term uint64) bool { return term == b.led && term > b.over }

// Resign gives up the term that this node leads, if any. Neither Holds nor Covered counts a promise of that term again.
func (b *Book) Resign() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.over = max(b.over, b.led)
}

// Waive gives up the lease for the rest of the term. Only then do heartbeats tell
// the voters that their promises need not hold up a transfer.
func (b *Book) Waive() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.waived = true
}

// Credit records a promise that came in an answer on the host's own channel, to a heartbeat
// of the given term. worth is from [Worth].
func (b *Book) Credit(term uint64, id string, sent time.Time, worth time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.leads(term) {
		b.account(id).credit(sent, worth, false)
	}
}

// needed returns how many other voters make a quorum with this node.
func (b *Book) needed() int {
	if b.votes {
		return b.voters / 2
	}
	return b.voters/2 + 1
}

// quorum reports whether is holds for enough other voters to make a quorum with this node.
func (b *Book) quorum(is func(*account) bool) bool {
	var count int
	for i := range b.others {
		if a := &b.others[i]; a.Voter && is(a) {
			count++
		}
	}
	return count >= b.needed()
}

// Holds reports whether this node leads the term and has the lease: a quorum is under
// promises that not even a transfer can override. So no later leader exists.
func (b *Book) Holds(term uint64, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.holds(term, now)
}

func (b *Book) holds(term uint64, now time.Time) bool {
	// Voters that restart would not wait for the word of a leader that is none of them.
	mayLease := b.leads(term) && !b.waived && b.votes
	return mayLease && b.quorum(func(a *account) bool { return now.Before(a.firm) })
}

// Covered reports whether this node leads the term and a quorum is under promises of either kind,
// so that only a transfer can have made a later leader. until is when that ends, or has ended.
// A sole voter is always covered, until now, even in a term that it does not lead.
func (b *Book) Covered(term uint64, now time.Time) (open bool, until time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.needed() == 0 {
		return true, now
	}
	if !b.leads(term) {
		return false, until
	}
	for i := range b.others {
		end := b.others[i].end
		if end.After(until) && b.quorum(func(a *account) bool { return !a.end.Before(end) }) {
			until = end
		}
	}
	return now.Before(until), until
}
