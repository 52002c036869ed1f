// Package office decides when this server stands for election, how it paces its followers while
// it leads, and when it hands over. It only advises package guard: a fault here costs time, and nothing else.
//
// office.go is the follower's side, driver.go and succession.go decide who stands, and a [Reign] is one term as leader.
package office

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/backstop"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/handover"
	"github.com/raftdynatune/raft-dynatune/internal/link"
	"github.com/raftdynatune/raft-dynatune/internal/timeouts"
)

const (
	// A follower measures the loss of one direction, and the leader that of both.
	lossDirections = 2
	// A snapshot has stopped arriving after snapshotSilence without a byte, which outlasts two
	// retransmissions by TCP. It is looked at every snapshotCheck.
	snapshotSilence, snapshotCheck = time.Second, 50 * time.Millisecond
)

var (
	errReplaced     = errors.New("dynatune: the snapshot has stopped arriving, and its sender has sent another or is no longer the leader")
	errStanding     = errors.New("dynatune: the pre-vote is refused, since a successor stands in that term")
	errFormerLeader = errors.New("dynatune: the transfer is refused, since this server knows another leader")
)

// Settings are the host's.
type Settings struct {
	handover.Settings
	// Store is the host's stable store, or nil.
	Store raft.StableStore
	// Applied returns how far the state machine has come and whether it is idle, if that is known.
	Applied func() (index uint64, idle, known bool)
	// Weighs says that the layer wants to know how long writes take.
	Weighs bool
	Log    hclog.Logger
}

// An Office is the [guard.Adviser] of one server. Any goroutine may call it, except where a comment says otherwise.
type Office struct {
	Settings
	// Restores counts the calls of the host's that keep raft's main loop busy on purpose.
	Restores atomic.Int64
	Backstop backstop.Backstop

	g      *guard.Guard
	link   *link.Link
	reign  atomic.Pointer[Reign]
	intake intake
	driver

	innerHeard atomic.Pointer[time.Time] // when a leader's request last came over the inner transport
	probing    atomic.Bool               // a write to the store is under way
	stalls     []time.Time               // see noteHandover; under the driver's lock
	preVotes   atomic.Int64              // held
	// sought is the term of the latest election that has come near, since the latest snapshot began to arrive.
	sought atomic.Uint64
	// inquiries counts the appends that name no leader. One comes before each snapshot, and waits for raft as well.
	inquiries atomic.Uint64
}

// New returns the office behind a guard.
func New(g *guard.Guard, l *link.Link, settings Settings) *Office {
	o := &Office{Settings: settings, g: g, link: l, intake: intake{idle: g.Idle}}
	o.innerHeard.Store(new(time.Time))
	o.awaited.Store(new(time.Time))
	l.OnStale = func(id raft.ServerID, grace time.Duration) {
		if g := o.Reign(); g != nil {
			g.stale(id, grace)
		}
	}
	return o
}

// Reign returns that of the latest term which this server has led, or nil.
func (o *Office) Reign() *Reign { return o.reign.Load() }

// SetServers implements [guard.Adviser].
func (o *Office) SetServers(servers []raft.Server) {
	o.link.SetServers(servers)
	if g := o.Reign(); g != nil {
		g.setServers(servers)
	}
}

// Heard implements [guard.Adviser].
func (o *Office) Heard(leader raft.ServerID, term uint64) {
	o.g.Layer.Heard(string(leader), term)
	if leader == "" {
		o.inquiries.Add(1)
	}
	if r := o.g.View().Raft; r == nil || term >= r.CurrentTerm() {
		now := time.Now()
		o.innerHeard.Store(&now)
		o.Voting(term)
	}
}

// Shows implements [guard.Adviser]. Raft sees no heartbeat that would stand in for entries
// that cannot come, since hosts take raft's LastContact for the age of their data.
func (o *Office) Shows(beat heartbeat.Beat) bool {
	return time.Since(*o.innerHeard.Load()) < timeouts.Trust(o.g.Conf.LeaderLeaseTimeout, beat.RTT, lossDirections*beat.Loss)
}

// Admit implements [guard.Adviser].
func (o *Office) Admit(r guard.Request) bool {
	e := extensionOf(r, o.g.ID())
	admitted := o.intake.admit(e, time.Now())
	if admitted && e.bars {
		o.g.AwaitStateUnlocked() // an offer to stand may have been made without knowing of this configuration
	}
	return admitted
}

// Taken implements [guard.Adviser].
func (o *Office) Taken() { o.intake.taken() }

// Arriving implements [guard.Adviser]. It cuts off a snapshot that has stopped, and whose sender the group
// has turned from, or is about to send another. One that is still arriving is left alone, since the next leader would have to send it from the start.
func (o *Office) Arriving(a *guard.Arrival) error {
	o.sought.Store(0)
	inquiries := o.inquiries.Load()
	for {
		select {
		case <-a.Copied:
			return nil
		case <-o.g.Work.Done():
			return raft.ErrTransportShutdown
		case <-time.After(snapshotCheck):
		}
		waiting := a.Waiting.Load()
		stopped := waiting != nil && time.Since(*waiting) >= snapshotSilence
		// Raft may have left the term by its own timer.
		replaced := max(o.sought.Load(), o.g.View().Raft.CurrentTerm()) > a.Term
		if stopped && (replaced || o.inquiries.Load() > inquiries) {
			return errReplaced
		}
	}
}

// Voting implements [guard.Adviser].
func (o *Office) Voting(term uint64) { o.sought.Store(max(term, o.sought.Load())) }

// Transferred implements [guard.Adviser]. A TimeoutNow names no term, so raft would act on one that is terms late.
func (o *Office) Transferred(from raft.ServerID) error {
	if r := o.running(); r != nil && from != "" {
		if _, leader := r.LeaderWithID(); leader != "" && leader != from {
			return errFormerLeader
		}
	}
	return nil
}

// PreVote implements [guard.Adviser].
func (o *Office) PreVote(term uint64) error {
	v, timeout := o.g.View(), o.g.Conf.HeartbeatTimeout
	if v.Raft == nil {
		return nil
	}
	// Raft would grant a pre-vote for the very term that it stands in, and so split the vote.
	standing := o.seeking().term >= term && o.role(o.g.Layer.Suspicion()) >= Standing
	// A stalled leader's successor gets as long as that leader had. Raft's timers would meanwhile make a rival of every voter.
	silence := time.Since(*o.innerHeard.Load())
	awaits := v.On && time.Since(*o.awaited.Load()) < timeout && silence < handover.LimitTimeouts*v.Timeouts.Heartbeat
	if standing || awaits {
		return errStanding
	}
	if silence > timeout { // raft would have given up on its leader, if its main loop were free
		o.Voting(term)
	}
	if _, leader := v.Raft.LeaderWithID(); v.On && leader == "" {
		o.awaitPromise()
	}
	// A loser whose winner has failed would refuse every pre-vote for ever. A TimeoutNow makes it forget the winner.
	stuck := func() (uint64, bool) {
		return v.Raft.CurrentTerm(), v.Raft.IsLoser() && time.Since(v.Raft.LastContact()) > timeout
	}
	if _, is := stuck(); is {
		o.g.AwaitStateUnlocked()
		o.g.Stand(stuck, guard.Patience{Limit: time.After(timeout)})
	}
	return nil
}

// awaitPromise holds a pre-vote for as long as the vote would be held. A raft that has
// just started would grant it, though a leader may be well and merely unheard.
func (o *Office) awaitPromise() {
	s := o.g.Layer.Suspicion()
	wait := time.Until(s.Bound)
	if wait <= 0 {
		return
	}
	// Candidates that were let go together would split the vote.
	ahead := min(o.preVotes.Add(1)-1, int64(s.Quorum))
	defer o.preVotes.Add(-1)
	select {
	case <-time.After(wait + time.Duration(ahead)*s.Turn):
	case <-o.g.Work.Done():
	}
}
