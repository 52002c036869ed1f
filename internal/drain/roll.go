package drain

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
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
	self    raft.ServerID
	voters  []voter // the others
	quorum  int
	timeout time.Duration // raft's HeartbeatTimeout, which bounds the leader's own write

	proof     *proof // nil unless one is under way
	nextProof time.Time
	failure   string // why the last proof failed
}

// A voter is the latest news of one.
type voter struct {
	raft.Server
	index, place int // in the roll, and among all voters by ID
	answer
	heard time.Time // zero unless the latest question was answered
	rtt   time.Duration
	// It has answered every question since steady, as this run.
	steady  time.Time
	run     uint64
	applies bool // its queue was shorter than in its answer before
}

// A proof is one wait for a quorum to store a new entry. Only that shows that their
// disks work and that the leader reaches them: an idle group would hide both faults.
type proof struct {
	leader voter // as it was at the start
	// second says that the proof before has just succeeded. One is too little where the leader can be asked for more: a state
	// machine that hangs shows no backlog until the first entry is committed, which the voter learns with the second.
	second bool
	// A server must get past the leader's last index, and past its own, since its log may differ from the leader's.
	marks map[raft.ServerID]uint64
	// applied holds those whose state machines have been seen to keep up.
	applied        map[raft.ServerID]bool
	began, written time.Time
}

// A verdict is what follows from the answers so far.
type verdict struct {
	// missing is empty if ready holds a quorum.
	missing string
	ready   []voter
	// writer is the leader, if it must now be asked for an entry.
	writer raft.Server
}

func newRoll(self raft.ServerID, servers []raft.Server, timeout time.Duration) *roll {
	ids := votersOf(servers)
	r := &roll{self: self, quorum: len(ids)/2 + 1, timeout: timeout}
	for _, s := range servers {
		place := slices.Index(ids, s.ID)
		if place >= 0 && s.ID != self {
			r.voters = append(r.voters, voter{Server: s, index: len(r.voters), place: place})
		}
	}
	return r
}

func (v *voter) note(a answer, run uint64, asked, now time.Time) {
	if v.heard.IsZero() || v.run != run {
		v.steady = now
	}
	v.applies = a.queue < v.queue
	v.answer, v.heard, v.rtt, v.run = a, now, now.Sub(asked), run
}

func (v *voter) slack() time.Duration { return slack + slackTrips*v.rtt }

func (v *voter) answers(now time.Time) bool { return now.Sub(v.heard) <= v.slack() }

// leader returns who leads the latest term, or the zero value.
func (r *roll) leader(own answer, now time.Time) (leader voter) {
	if own.says(saysLeads) {
		leader.ID, leader.answer = r.self, own
	}
	for _, v := range r.voters {
		if v.says(saysLeads) && v.answers(now) && v.Term > leader.Term {
			leader = v
		}
	}
	return leader
}

// muster returns the voters that could serve the leader and have passed the proof, if
// one is given. If they are too few, it also says what is wrong with the others.
func (r *roll) muster(leader voter, p *proof, now time.Time) (v verdict) {
	var faults []string
	for _, other := range r.voters {
		fault := r.fault(other, leader, p, now)
		if fault == "" {
			v.ready = append(v.ready, other)
		} else {
			faults = append(faults, fmt.Sprintf("%s %s", other.ID, fault))
		}
	}
	if len(v.ready) < r.quorum {
		v.missing = fmt.Sprintf("the group needs %d other voters, but %s", r.quorum, strings.Join(faults, ", and "))
	}
	return v
}

func (r *roll) fault(v, leader voter, p *proof, now time.Time) string {
	assumed := lease.Limit(r.timeout) // the longest that a restart binds a voter
	vouchedFor := v.ID != leader.ID && v.place < len(leader.confirmed)
	switch {
	case !v.answers(now):
		return "does not answer"
	case leader.ID == "":
		return ""
	case v.Term != leader.Term:
		return "is not in the leader's term"
	case v.says(saysBound):
		return "is not yet free to vote"
	case v.build == earlier && now.Sub(v.steady) < assumed:
		return fmt.Sprintf("runs an earlier release and must answer for %v to show that it is free to vote", assumed)
	case p == nil:
		return ""
	case v.Last <= p.marks[v.ID]:
		return "is behind the leader's log"
	case vouchedFor && leader.confirmed[v.place] <= p.marks[v.ID]:
		return "is not heard by the leader"
	case !p.applied[v.ID]:
		return "is behind in applying its log"
	}
	return ""
}

// step begins, advances or ends a proof.
func (r *roll) step(own answer, now time.Time) verdict {
	leader := r.leader(own, now)
	absent := r.muster(leader, nil, now).missing
	switch {
	case leader.ID == "":
		return verdict{missing: cmp.Or(absent, "no leader answers")}
	case leader.build == current && leader.Group != own.Group:
		return verdict{missing: fmt.Sprintf("the leader %s knows other voters than this server does", leader.ID)}
	case r.proof == nil:
	case r.proof.leader.Term != leader.Term:
		r.proof, r.failure = nil, ""
	default:
		r.observe(leader, now) // its time runs while a voter is absent too
	}

	switch {
	case absent != "":
		return verdict{missing: absent}
	case now.Before(r.nextProof):
		return verdict{missing: r.failure}
	case r.proof == nil:
		return r.begin(leader, false, now)
	}
	return r.judge(own, leader, now)
}

func (r *roll) begin(leader voter, second bool, now time.Time) verdict {
	r.proof = &proof{leader: leader, second: second, began: now, marks: map[raft.ServerID]uint64{}, applied: map[raft.ServerID]bool{}}
	r.observe(leader, now)
	return verdict{missing: cmp.Or(r.failure, "the other voters have yet to store a new entry"), writer: leader.Server}
}

func (r *roll) observe(leader voter, now time.Time) {
	p := r.proof
	if p.written.IsZero() && leader.Last > p.leader.Last {
		p.written = now
	}
	for _, v := range r.voters {
		if !v.answers(now) {
			continue
		}
		if _, marked := p.marks[v.ID]; !marked {
			p.marks[v.ID] = max(v.Last, p.leader.Last)
		}
		// A voter that has just started has no backlog until an append tells it what is committed.
		idle := !v.says(saysBacklog) && v.Last > p.marks[v.ID]
		// A load that holds up every state machine is no reason to wait, but one that has stopped is.
		loaded := leader.says(saysBacklog) && (v.applies || v.ID == leader.ID)
		if idle || loaded {
			p.applied[v.ID] = true
		}
	}
}

// judge decides the proof that is under way, if it can.
func (r *roll) judge(own answer, leader voter, now time.Time) verdict {
	p, obliging := r.proof, leader.build == current // such a leader writes when it is asked to
	v := r.muster(leader, p, now)
	switch {
	case p.written.IsZero() && obliging:
		v.missing = fmt.Sprintf("the leader %s has not stored a new entry", leader.ID)
	case p.written.IsZero():
		v.missing = fmt.Sprintf("only a write can show that the others keep up, and the leader %s, which runs stock raft or an earlier release, has taken none", leader.ID)
		r.failure = "" // this says more than what an earlier proof found
	case !obliging && own.Last < p.leader.Last:
		v.missing = cmp.Or(v.missing, "this server is behind the leader's log, so it may not know all the voters")
	}

	switch {
	case now.After(r.deadline()):
		r.rest(cmp.Or(v.missing, "the other voters were slow to store a new entry"), now)
	case v.missing != "":
	case obliging && !p.second:
		return r.begin(leader, true, now)
	default:
		r.proof, r.failure = nil, ""
		return v
	}
	return verdict{missing: cmp.Or(r.failure, v.missing)}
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
	r.proof, r.failure, r.nextProof = nil, failure, now.Add(proofPause)
}

// heir returns the fittest of the ready voters, given the leader's line. One of this release goes
// first, since only such a leader can be asked for the entry that the next proof needs.
func heir(ready []voter, line []heartbeat.Heir) raft.Server {
	place := func(v voter) int {
		i := slices.IndexFunc(line, func(h heartbeat.Heir) bool { return h.ID == string(v.ID) })
		if i < 0 {
			i = len(line)
		}
		if v.build != current {
			i += len(line) + 1
		}
		return i
	}
	return slices.MinFunc(ready, func(a, b voter) int { return place(a) - place(b) }).Server
}
