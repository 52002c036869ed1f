package office

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

const (
	// An offer to stand is withdrawn after this long, and thought over.
	offerTimeout = 25 * time.Millisecond
	// A state machine is far behind once its queue has not been seen empty for this long.
	longestBacklog = 500 * time.Millisecond
	// A voter stores the term and two parts of its vote, and may have one write to finish first.
	voteWrites = 4
)

// The driver makes this server stand for election when its turn has come.
type driver struct {
	// Successions counts how often this node has stood.
	Successions atomic.Uint64
	// awaited is when another voter was last seen standing while every disk may have stalled.
	awaited atomic.Pointer[time.Time]

	// These are for the goroutine that calls Step and Assess.
	machine   Machine
	drained   uint64 // the applied index when the state machine's queue was last seen empty
	drainedAt time.Time

	mu      sync.Mutex
	bid     bid
	canvass canvass
	barred  time.Time // until when this node does not stand
}

// A bid is this node's latest attempt to stand.
type bid struct {
	term  uint64
	at    time.Time
	skips bool // raft enters the term before that one on the way, as a follower
}

// A canvass is this node's latest round of vote requests, however it began.
type canvass struct {
	term  uint64
	end   time.Time     // of its hope: when raft would start afresh, or it was lost
	spare int           // how many more of its requests may fail
	write time.Duration // how long this node took to store the term, if it stood as successor
}

// Bar keeps this node from standing until the given time. It still votes.
func (o *Office) Bar(until time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.barred = until
}

// Step stands if it is time to, and else returns when it may be, or zero.
func (o *Office) Step() time.Time {
	if !o.g.Layer.Suspicion().Suspected {
		o.machine.Reset()
		return time.Time{}
	}
	suspicion, now := o.settle(), time.Now()
	view, latest := o.view(suspicion)
	if o.Store == nil && view.LeaderHangs && view.underWay() { // only a store could have shown that any disk works
		o.awaited.Store(&now)
	}
	at, ok := o.machine.Step(now, view)
	if !ok || at.After(now) {
		return at
	}
	if !o.stand(suspicion.Term, latest) {
		return time.Now().Add(time.Millisecond)
	}
	o.Successions.Add(1)
	o.Log.Info("standing for election, since a quorum has no leader", "leader", suspicion.Leader, "term", o.seeking().term,
		"cause", suspicion.Cause, "pause_allowance", suspicion.Allowances.Pause, "freeze_allowance", suspicion.Allowances.Freeze)
	return time.Now()
}

// view also returns the latest term that a voter is known to be in.
func (o *Office) view(s heartbeat.Suspicion) (view View, latest uint64) {
	view, latest = View{Term: s.Term, Quorum: s.Quorum, Live: s.Live, Turn: s.Turn, Wait: s.Wait, Bound: s.Bound}, s.Term
	view.Self = Voter{ID: string(o.g.ID()), Rank: s.Rank, Role: o.role(s), Log: o.logEnd()}
	// A leader that leaves a sole voter behind passes raft's VerifyLeader without asking anyone,
	// so no gate stops it. It gets the time to step down that stock raft would give it.
	if v := o.g.View(); s.Quorum == 1 && s.Leader != "" && !s.Resigned {
		view.Bound = instant.Max(s.Bound, v.Raft.LastContact().Add(v.Timeouts.Heartbeat))
	}
	for _, report := range s.Reports {
		role, log := ParseTestimony(report.Payload)
		if role >= Ready { // else its raft may be in another term than its report
			latest = max(latest, report.Term)
		}
		view.LeaderHangs = view.LeaderHangs || report.From == s.Leader && role == Abstains
		voter := Voter{ID: report.From, Rank: report.Rank, Role: role, Log: log}
		switch {
		case role <= Ready || report.Term == s.Term:
		case report.Term > s.Term && !voter.demoted(): // its request may still come, after a slow disk
			continue
		default: // its election is over, or cannot reach this node
			voter.Role = Votes
		}
		view.Others = append(view.Others, voter)
	}
	return view, latest
}

// stand has raft leave a term and stand for the one after latest, unless anything changes first.
func (o *Office) stand(term, latest uint64) bool {
	before := o.seeking()
	claim := func() (from uint64, ok bool) {
		r, s := o.running(), o.g.Layer.Suspicion()
		if r == nil || !s.Suspected || s.Term != term || o.role(s) != Ready {
			return 0, false
		}
		from = latest
		if r.State() == raft.Candidate { // only a later term makes it a follower
			from = max(latest, term+1)
		}
		// Noted first: a report of a candidate that is not standing would call out the next in line.
		o.seek(bid{from + 1, time.Now(), from > term})
		o.Voting(from + 1)
		return from, true
	}
	if o.g.Stand(claim, guard.Patience{Limit: time.After(offerTimeout), Either: o.g.Layer.Changed(), Or: o.g.Changed}) {
		return true
	}
	o.seek(before)
	return false
}

func (o *Office) seek(b bid) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.bid = b
}

func (o *Office) seeking() bid {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.bid
}

func (o *Office) role(s heartbeat.Suspicion) Role {
	r, demoted := o.running(), o.intake.pending().bars() // first: what has left the backlog is in the configuration
	if r == nil || !o.g.Succession || demoted || !raftfacts.HasVote(r.Servers(), o.g.ID()) {
		return Abstains
	}
	// Read in the reverse of the order in which standing changes them.
	term, state := r.CurrentTerm(), r.State()
	o.mu.Lock()
	bid, canvass, barred := o.bid, o.canvass, o.barred
	o.mu.Unlock()
	switch {
	case bid.term > s.Term && (state == raft.Candidate || bid.skips):
		return Standing
	case bid.term == s.Term && state == raft.Candidate && canvass.term < bid.term: // it may store its own vote before it asks for any
		return Standing
	case state == raft.Candidate && canvass.term == s.Term && time.Now().Before(canvass.end):
		return Canvassing
	case state == raft.Leader && (!s.Resigned || !o.g.Idle()): // it may have handed over because it hangs
		return Abstains
	case o.g.Behind() || s.Live > raftfacts.Voters(r.Servers()): // the leader's line shows that the group has grown
		return Votes
	case term == s.Term && !o.g.Electing() && !time.Now().Before(barred):
		return Ready
	default:
		return Votes
	}
}

// Testify settles what this node reports, and returns its part of the reports.
func (o *Office) Testify() []byte {
	if o.running() == nil {
		return nil
	}
	return Testimony(o.role(o.settle()), o.logEnd())
}

// settle brings the log's end and the node's fitness up to date, and returns the suspicion that follows.
func (o *Office) settle() heartbeat.Suspicion {
	switch s, r := o.g.Layer.Suspicion(), o.running(); {
	case !s.Suspected || r == nil:
	case s.Resigned:
		if o.probing.Load() { // its disk has stalled as the leader's has
			o.g.Layer.SetFit(false)
		}
		// The log must not outgrow its report. But a successor that needs the leader's vote needs its last entries too.
		if s.Live >= s.Quorum {
			o.intake.seal(s.Term, time.Now().Add(o.g.Conf.HeartbeatTimeout))
		}
	case r.Unapplied() > 0: // the leader's silence would have been long enough for a state machine that keeps up
		o.g.Layer.SetFit(false)
	case o.role(s) == Canvassing && o.g.Idle(): // it has asked everyone, and its trial is over
		o.g.Layer.SetFit(false)
	}
	o.intake.prune()
	return o.g.Layer.Suspicion()
}

// Assess tells the layer whether this node could serve as leader, given whether its calls reach
// a quorum. Call it several times a second.
func (o *Office) Assess(reaches bool, now time.Time) {
	r := o.running()
	if r == nil {
		return
	}
	// Raft's Stats are dear, and a queue that was empty stays so until something is committed.
	if applied := r.AppliedIndex(); applied == o.drained || r.Unapplied() == 0 {
		o.drained, o.drainedAt = applied, now
	}
	o.g.Layer.SetFit(reaches && now.Sub(o.drainedAt) < longestBacklog)
}

// running returns this server's raft if the plugin is switched on, and else nil.
func (o *Office) running() *raftfacts.Raft {
	if v := o.g.View(); v.On && !o.g.Work.Stopped() {
		return v.Raft
	}
	return nil
}

// logEnd returns the position by which raft will judge a candidate, once it has stored what it was given.
func (o *Office) logEnd() raftfacts.Position {
	pending, r := o.intake.pending(), o.g.View().Raft
	return pending.after(r.LastLog(), r.CurrentTerm())
}

// Asking implements [guard.Adviser].
func (o *Office) Asking(term uint64) {
	voters := raftfacts.Voters(o.g.View().Servers)
	o.mu.Lock()
	if term > o.canvass.term {
		o.canvass = canvass{term: term, end: time.Now().Add(2 * o.g.Conf.ElectionTimeout), spare: (voters - 1) / 2}
		if o.bid.term == term {
			o.canvass.write = time.Since(o.bid.at)
		}
	}
	o.mu.Unlock()
	o.g.Layer.Advance(term)
}

// Voted implements [guard.Adviser]. A refusal shows a rival or a better log, so
// the other voters then get only the time that their disks need.
func (o *Office) Voted(voter raft.ServerID, term uint64, granted bool, err error) {
	if granted {
		o.Backstop.Assented(voter)
		return
	}
	turn := o.g.Layer.Suspicion().Turn
	o.mu.Lock()
	defer o.mu.Unlock()
	if c := &o.canvass; term == c.term {
		c.spare--
		switch {
		case c.spare >= 0 && err == nil:
			c.end = instant.Min(c.end, time.Now().Add(voteWrites*c.write))
		case err == nil: // the voter may have just elected the rival, whose first heartbeat is on its way
			c.end = instant.Min(c.end, time.Now().Add(turn))
		case c.spare < 0:
			c.end = time.Time{}
		}
	}
}
