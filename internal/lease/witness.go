package lease

import "time"

// A witness is what this node's own [Word] rests on, besides the host's term.
type witness struct {
	started   bool // the host has told its stored term
	recovered bool // the membership may have been rewritten by hand

	leader  Reign // the latest that this run has heard, or been
	heardAt time.Time
	ended   bool // it has left office
}

// noteRun takes any fresh datagram. A later run of the leader shows that the elected one is gone.
func (w *witness) noteRun(r Reign) {
	if r.Leader == w.leader.Leader && w.leader.Run != 0 && r.Run != w.leader.Run {
		w.ended = true
	}
}

// noteResignation believes only a run that has sent heartbeats, since a node may resign a term that nobody has won.
func (w *witness) noteResignation(r Reign) {
	if r == w.leader {
		w.ended = true
	}
}

// Heard says that the leader of a term has reached the host on the host's own channel.
func (b *Book) Heard(leader string, term uint64, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hear(Reign{Leader: leader, Term: term}, now)
}

// hear notes a leader. One of a later term than the host's gives way once it is
// silent, since it may be of a group that has been wiped.
func (b *Book) hear(r Reign, now time.Time) {
	w := &b.witness
	past := r.Term < b.stored || r.Term < w.leader.Term && now.Sub(w.heardAt) <= b.timeout
	switch {
	case past:
		return
	case !w.leader.is(r):
		w.leader, w.ended = r, false
	case r.Run != 0:
		w.leader = r
	}
	w.heardAt = now
}

// Start tells the term that the host has stored. This node gives no word before that.
func (b *Book) Start(term uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.enter(term)
	b.witness.started = true
}

// Recovered says, before Start, that the membership may have been rewritten by hand. It may then
// leave out a leader that still holds the lease, so this node gives no word until it has heard a leader.
func (b *Book) Recovered() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.witness.recovered = true
}

// word returns what this node may say of itself, if anything.
func (b *Book) word(now time.Time) (Word, bool) {
	w := &b.witness
	known := w.leader.Leader != ""
	outsider := known && w.leader.Leader != b.self && !b.account(w.leader.Leader).Voter
	unsure := !w.started || w.recovered && !known
	term := max(b.stored, w.leader.Term)
	word := Word{Since: now, Term: term, Ended: w.ended && w.leader.Term == term, Group: b.group}
	return word, b.votes && !b.leads(b.led) && !outsider && !unsure
}

// Lift ends the assumed promise if the words so far allow that, and reports whether it did.
func (b *Book) Lift(now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	own, ok := b.word(now)
	if !ok || !now.Before(b.voter.assumedEnd) { // the second saves each tick an allocation
		return false
	}
	var words []Word
	for _, a := range b.others {
		if a.Voter {
			words = append(words, a.word)
		}
	}
	lifted := b.voter.Lift(own, words, b.voters)
	if lifted {
		b.released.Broadcast()
	}
	return lifted
}
