package lease

import (
	"cmp"
	"hash/fnv"
	"slices"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// A Book is all that one run of a node has promised, and has been promised. It is safe for
// concurrent use, and calls nothing under its lock.
//
// It believes only its host and authentic, fresh datagrams. The host must:
//   - call Forget before its first vote, and Recovered before Start if its membership may have been rewritten;
//   - tell the truth to SetMembers, SetTimeout, Start and Lead;
//   - cast each vote between BeginVote and EndVote;
//   - call Entered when it stands, and count its own vote only once Bound has passed.
//
// Credit must be true too. Any other call is safe at any time.
type Book struct {
	self string

	mu sync.Mutex
	// The configured time-out, at the start and now.
	firstTimeout, timeout time.Duration

	others []account
	votes  bool   // this node is a voter
	voters int    // with this node, if it is one
	group  uint32 // their fingerprint

	// stored is the highest term that the host is known to have entered. Only the start, votes and
	// candidacies must raise it, since a later leader needs votes.
	stored uint64
	// This node leads while led is above over, the highest term that it can lead no more.
	led, over uint64
	waived    bool

	voter    Voter
	assumed  time.Time   // the end of the last promise that was assumed
	released wake.Signal // of a promise that has ended early
	witness  witness
}

// A Member is a node of the group. A non-voter's promises are kept for the day that it is promoted.
type Member struct {
	ID    string
	Voter bool
}

// NewBook returns the book of a node that has no members yet, given its configured time-out.
func NewBook(self string, timeout time.Duration) *Book {
	return &Book{self: self, firstTimeout: timeout, timeout: timeout}
}

// SetTimeout changes the configured time-out.
func (b *Book) SetTimeout(timeout time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timeout = timeout
}

// limit is never above what the next run will assume, even if the time-out has been raised since the start.
// That run must not start with a time-out below the lesser of the two.
func (b *Book) limit() time.Duration { return Limit(min(b.firstTimeout, b.timeout)) }

// SetMembers sets the host's latest configuration, which includes this node unless it is no member.
func (b *Book) SetMembers(members []Member) {
	members = slices.SortedFunc(slices.Values(members), func(a, b Member) int { return cmp.Compare(a.ID, b.ID) })
	b.mu.Lock()
	defer b.mu.Unlock()
	var others []account
	group := fnv.New32a()
	b.votes, b.voters = false, 0
	for _, m := range members {
		if m.Voter {
			b.voters++
			_, _ = group.Write(append([]byte{byte(len(m.ID))}, m.ID...)) // never fails
		}
		if m.ID == b.self {
			b.votes = m.Voter
			continue
		}
		a := *b.account(m.ID)
		a.Member = m
		others = append(others, a)
	}
	b.others, b.group = others, group.Sum32()
}

// Entered says that the host has entered a term. This node leads no earlier one
// after that, and accepts no heartbeat of one.
func (b *Book) Entered(term uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.enter(term)
}

func (b *Book) enter(term uint64) {
	if term > b.stored {
		b.stored, b.over = term, max(b.over, term-1)
	}
}

// Forget binds this node by the longest promise that it may have made before now.
func (b *Book) Forget(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.assume(now, b.limit())
}

// Assume binds this node for d, to a leader and term unknown.
func (b *Book) Assume(now time.Time, d time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.assume(now, d)
}

func (b *Book) assume(now time.Time, d time.Duration) {
	b.voter.Assume(now, d)
	b.assumed = b.voter.Until()
}

// Promise makes a promise for the host to pass on with an answer of its own, and returns its
// length, which is 0 if none can be made. The length that is advised is cut to the configured
// time-out. No lease rests on such a promise, and it does not hold up a transfer.
func (b *Book) Promise(leader string, term uint64, advised time.Duration, now time.Time) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := Reign{Leader: leader, Term: term}
	b.hear(r, now)
	return b.promise(r, false, min(advised, b.timeout), now)
}

func (b *Book) promise(r Reign, firm bool, d time.Duration, now time.Time) time.Duration {
	if d <= 0 || r.Term < b.stored || !b.voter.Promise(r, firm, now, d) {
		return 0
	}
	return d
}

// Owes returns when this node will owe nothing. assumed is the end of the last promise
// that it has assumed, unless it has been freed from that.
func (b *Book) Owes() (until, assumed time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	until = b.voter.Until()
	if until.Before(b.assumed) {
		return until, time.Time{}
	}
	return until, b.assumed
}

// Bound returns until when this node must not act on a vote, and a channel that is closed
// when that may have become sooner.
func (b *Book) Bound(vote Vote) (until time.Time, released <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.voter.Bound(vote), b.released.Wait()
}

// BeginVote reports whether this node is free to cast the vote now. If so, it makes no promise
// for an earlier term until EndVote. If not, Bound says how long to wait.
func (b *Book) BeginVote(vote Vote, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if now.Before(b.voter.Bound(vote)) {
		return false
	}
	b.voter.BeginVote(vote.Term)
	return true
}

// EndVote ends one vote that BeginVote has let through, given the host's term after it.
// The host calls it before the candidate can learn the outcome.
func (b *Book) EndVote(term uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.enter(term)
	b.voter.EndVote()
}

// Voting reports whether a vote is being cast.
func (b *Book) Voting() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.voter.votes > 0
}
