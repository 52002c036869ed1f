package drain

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

const (
	// An answer is believed, and a voter may trail the leader, for slack and slackTrips of its round trips.
	slack, slackTrips = 100 * time.Millisecond, 2
	// A voter's disk may also be this many times as slow as the leader's.
	slowerDisk = 2
	// Each proof costs a log entry, so one that has failed is not repeated at once.
	proofPause = 100 * time.Millisecond
)

// A roll is what one call of Drain has heard from the other voters, and decides
// whether they can do without this server. It is told the time, and does no I/O.
type roll struct {
	self   raft.ServerID
	voters []*voter // the others
	quorum int
	// timeout bounds the leader's own write, and assumed is the longest that a restart binds a voter.
	timeout, assumed time.Duration

	proof     *proof // nil unless one is under way
	passed    *proof // the one before, if that has succeeded
	nextProof time.Time
	failure   string // why the last proof failed
}

// A voter is the latest news of one.
type voter struct {
	raft.Server
	answer
	heard time.Time // zero unless the latest question was answered
	rtt   time.Duration
	// It has answered every question since steady, as this run.
	steady  time.Time
	run     uint64
	place   int  // among all voters, by ID
	applies bool // its queue was shorter than in its answer before
}

// A proof is one wait for a quorum to store a new entry. Only that shows that their
// disks work and that the leader reaches them: an idle group would hide both faults.
type proof struct {
	leader raft.ServerID
	term   uint64
	// A server must get past the leader's mark, and past its own, since its log may differ from the leader's.
	marks map[raft.ServerID]uint64
	// applied holds those whose state machines have been seen to keep up.
	applied        map[raft.ServerID]bool
	began, written time.Time
}

// A reply is the outcome of one question.
type reply struct {
	from raft.ServerID
	answer
	ok  bool
	rtt time.Duration
	run uint64 // as the heartbeat layer knows it, or 0
}

// A view is what this server knows without asking.
type view struct {
	answer
	leader raft.ServerID // as its raft believes
}

// A verdict is what follows from the answers so far.
type verdict struct {
	// missing is empty if ready holds a quorum, in the order of the configuration.
	missing string
	ready   []*voter
	// writer is the leader, if it must now be asked for an entry.
	writer raft.ServerID
}

func newRoll(self raft.ServerID, servers []raft.Server, timeout, assumed time.Duration) *roll {
	r := &roll{self: self, quorum: raftfacts.Voters(servers)/2 + 1, timeout: timeout, assumed: assumed}
	for _, s := range servers {
		if s.Suffrage == raft.Voter && s.ID != self {
			r.voters = append(r.voters, &voter{Server: s, place: slices.Index(votersOf(servers), s.ID)})
		}
	}
	return r
}

func (r *roll) voter(id raft.ServerID) *voter {
	if i := slices.IndexFunc(r.voters, func(v *voter) bool { return v.ID == id }); i >= 0 {
		return r.voters[i]
	}
	return nil
}

func (r *roll) note(re reply, now time.Time) {
	v := r.voter(re.from)
	if !re.ok {
		v.heard = time.Time{}
		return
	}
	if v.heard.IsZero() || v.run != re.run {
		v.steady = now
	}
	v.applies = re.queue < v.queue
	v.answer, v.heard, v.rtt, v.run = re.answer, now, re.rtt, re.run
}

func (v *voter) slack() time.Duration { return slack + slackTrips*v.rtt }

func (v *voter) answers(now time.Time) bool {
	return !v.heard.IsZero() && now.Sub(v.heard) <= v.slack()
}

// leader returns who leads by its own word. This server's raft must speak for one that gives no such word.
func (r *roll) leader(own view, now time.Time) (id raft.ServerID, says answer) {
	if own.leads {
		id, says = r.self, own.answer
	}
	for _, v := range r.voters {
		leads := v.leads || v.build != current && v.ID == own.leader && v.term == own.term
		if leads && v.answers(now) && v.term > says.term {
			id, says = v.ID, v.answer
		}
	}
	return id, says
}

// absence says why a voter could not serve the leader of a term, whatever its log holds. It is empty if the voter could.
func (r *roll) absence(v *voter, term uint64, now time.Time) string {
	switch {
	case !v.answers(now):
		return "does not answer"
	case v.term != term:
		return "is not in the leader's term"
	case v.bound:
		return "is not yet free to vote"
	case v.build == earlier && now.Sub(v.steady) < r.assumed:
		return fmt.Sprintf("runs an earlier release and must answer for %v to show that it is free to vote", r.assumed)
	}
	return ""
}

// count returns the voters with no fault, and a sentence if they are too few.
func (r *roll) count(fault func(*voter) string) (sound []*voter, missing string) {
	var faults []string
	for _, v := range r.voters {
		if f := fault(v); f != "" {
			faults = append(faults, fmt.Sprintf("%s %s", v.ID, f))
		} else {
			sound = append(sound, v)
		}
	}
	if len(sound) < r.quorum {
		missing = fmt.Sprintf("the group needs %d other voters, but %s", r.quorum, strings.Join(faults, ", and "))
	}
	return sound, missing
}

// step begins, advances or ends a proof.
func (r *roll) step(own view, now time.Time) verdict {
	id, leader := r.leader(own, now)
	if p := r.proof; p != nil && id != "" && (p.leader != id || p.term != leader.term) {
		r.proof, r.failure = nil, ""
	}
	if id == "" {
		_, missing := r.count(func(v *voter) string {
			if v.answers(now) {
				return ""
			}
			return r.absence(v, 0, now)
		})
		return verdict{missing: cmp.Or(missing, "no leader answers")}
	}
	if leader.build == current && leader.group != own.group {
		return verdict{missing: fmt.Sprintf("the leader %s knows other voters than this server does", id)}
	}
	if r.proof != nil { // its time runs while a voter is absent too
		r.proof.observe(leader, r.voters, now)
	}
	if _, missing := r.count(func(v *voter) string { return r.absence(v, leader.term, now) }); missing != "" {
		return verdict{missing: missing}
	}
	if now.Before(r.nextProof) {
		return verdict{missing: r.failure}
	}
	if r.proof == nil {
		r.proof = &proof{leader: id, term: leader.term, began: now, marks: map[raft.ServerID]uint64{id: leader.last}, applied: map[raft.ServerID]bool{}}
		r.proof.observe(leader, r.voters, now)
		return verdict{missing: cmp.Or(r.failure, "the other voters have yet to store a new entry"), writer: id}
	}
	return r.judge(own, leader, now)
}

// follows reports whether p is the second of two in a row. One proof is too little where the leader
// can be asked for more: a state machine that hangs shows no backlog until the first entry is
// committed, which the voter learns with the second.
func (p *proof) follows(earlier *proof) bool { return earlier != nil && earlier.term == p.term }

func (p *proof) observe(leader answer, voters []*voter, now time.Time) {
	if p.written.IsZero() && leader.last > p.marks[p.leader] {
		p.written = now
	}
	for _, v := range voters {
		if !v.answers(now) {
			continue
		}
		if _, marked := p.marks[v.ID]; !marked {
			p.marks[v.ID] = max(v.last, p.marks[p.leader])
		}
		// A voter that has just started has no backlog until an append tells it what is committed.
		idle := !v.backlog && v.last > p.marks[v.ID]
		// A load that holds up every state machine is no reason to wait, but one that has stopped is.
		loaded := leader.backlog && (v.applies || v.ID == p.leader)
		p.applied[v.ID] = p.applied[v.ID] || idle || loaded
	}
}

// judge decides the proof that is under way, if it can.
func (r *roll) judge(own view, leader answer, now time.Time) verdict {
	p := r.proof
	ready, missing := r.count(func(v *voter) string {
		switch absence := r.absence(v, p.term, now); {
		case absence != "":
			return absence
		case v.last <= p.marks[v.ID]:
			return "is behind the leader's log"
		case v.ID != p.leader && v.place < len(leader.confirmed) && leader.confirmed[v.place] <= p.marks[v.ID]:
			return "is not heard by the leader"
		case !p.applied[v.ID]:
			return "is behind in applying its log"
		}
		return ""
	})
	switch {
	case p.written.IsZero() && leader.build != current:
		missing = fmt.Sprintf("only a write can show that the others keep up, and the leader %s, which runs stock raft or an earlier release, has taken none", p.leader)
	case p.written.IsZero():
		missing = fmt.Sprintf("the leader %s has not stored a new entry", p.leader)
	case missing == "" && leader.build != current && own.last < p.marks[p.leader]:
		missing = "this server is behind the leader's log, so it may not know all the voters"
	}

	over := now.After(r.deadline())
	switch {
	case missing == "" && !over && leader.build == current && !p.follows(r.passed):
		r.proof, r.passed = nil, p
		return r.step(own, now)
	case missing == "" && !over:
		r.proof, r.passed, r.failure = nil, nil, ""
		return verdict{ready: ready}
	case over:
		r.rest(cmp.Or(missing, "the other voters were slow to store a new entry"), now)
	case leader.build != current && p.written.IsZero():
		return verdict{missing: missing}
	}
	return verdict{missing: cmp.Or(r.failure, missing)}
}

// deadline returns when the proof has failed. A voter that stores the entry later would hold up commits.
func (r *roll) deadline() time.Time {
	p := r.proof
	if p.written.IsZero() {
		return p.began.Add(r.timeout)
	}
	var longest time.Duration
	for _, v := range r.voters {
		longest = max(longest, v.slack())
	}
	return p.written.Add(slowerDisk*p.written.Sub(p.began) + longest)
}

// rest ends the proof, and puts off the next.
func (r *roll) rest(failure string, now time.Time) {
	r.proof, r.passed, r.failure, r.nextProof = nil, nil, failure, now.Add(proofPause)
}

// heir returns the fittest of the ready voters, given the leader's line. One of this release goes
// first, since only such a leader can be asked for the entry that the next proof needs.
func heir(ready []*voter, line []raft.ServerID) raft.Server {
	place := func(v *voter) int {
		i := slices.Index(line, v.ID)
		if i < 0 {
			i = len(line)
		}
		if v.build != current {
			i += len(line) + 1
		}
		return i
	}
	return slices.MinFunc(ready, func(a, b *voter) int { return cmp.Compare(place(a), place(b)) }).Server
}
