package succession

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

const (
	// An offer to stand is withdrawn after this long, and thought over.
	offerTimeout = 25 * time.Millisecond
	// A state machine is far behind once its queue has not been seen empty for this long.
	longestBacklog = 500 * time.Millisecond
)

// Layer is the candidate's side of [heartbeat.Node].
type Layer interface {
	Suspicion() heartbeat.Suspicion
	Changed() <-chan struct{}
	Advance(term uint64)
	SetFit(fit bool)
	AwaitElection(ctx context.Context, term uint64, transfer bool) error
}

// Inbox is the way into this node's raft.
type Inbox interface {
	Stand(claim func() (from uint64, ok bool), p raftfacts.Patience) bool
	Seal(term uint64)
	Settle()
	LogEnd() raftfacts.Position
	Voter() bool
	Idle() bool
	Electing() bool
	Transferring() bool
}

// Voters is the part of the wrapped transport that a candidate uses.
type Voters interface {
	RequestVote(raft.ServerID, raft.ServerAddress, *raft.RequestVoteRequest, *raft.RequestVoteResponse) error
}

// Raft is what the driver reads of this node's.
type Raft interface {
	State() raft.RaftState
	CurrentTerm() uint64
	AppliedIndex() uint64
	Unapplied() uint64
	Servers() []raft.Server
}

// Config is what a Driver needs.
type Config struct {
	// Raft gives the ID and the time-outs at start. It is only read.
	Raft *raft.Config
	// Disabled leaves elections to raft's own timers.
	Disabled bool

	Layer  Layer
	Inbox  Inbox
	Voters Voters
	Log    hclog.Logger
	// Running returns this node's raft if the plugin is switched on, and else nil.
	Running func() Raft
	// Untune gives raft back its configured time-outs.
	Untune func()
	// Interrupt receives when an offer to stand should be thought over.
	Interrupt <-chan struct{}
}

// A Driver makes this node stand for election when its turn has come.
type Driver struct {
	cfg   Config
	count atomic.Uint64

	// These are for the goroutine that calls Step and Assess.
	machine     Machine
	rivalStands bool
	drained     uint64 // the applied index when the state machine's queue was last seen empty
	drainedAt   time.Time

	mu      sync.Mutex
	bid     bid
	canvass canvass
	barred  time.Time // until when this node does not stand
}

// A bid is this node's latest attempt to stand.
type bid struct {
	term  uint64
	skips bool // raft enters the term before that one on the way, as a follower
}

// A canvass is this node's latest round of vote requests, however it began.
type canvass struct {
	term  uint64
	end   time.Time // of its hope: when raft would start afresh, or it was lost
	spare int       // how many more of its requests may fail
}

// NewDriver returns a driver.
func NewDriver(cfg Config) *Driver { return &Driver{cfg: cfg} }

// Bar keeps this node from standing until the given time. It still votes.
func (d *Driver) Bar(until time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.barred = until
}

// Successions returns how often this node has stood.
func (d *Driver) Successions() uint64 { return d.count.Load() }

// RivalStands reports, after Step, whether another voter has stood during this suspicion.
func (d *Driver) RivalStands() bool { return d.rivalStands }

// Step stands if it is time to, and else returns when it may be, or zero.
func (d *Driver) Step() time.Time {
	if !d.cfg.Layer.Suspicion().Suspected {
		d.machine.Reset()
		d.rivalStands = false
		return time.Time{}
	}
	suspicion, now := d.settle(), time.Now()
	view, latest := d.view(suspicion)
	at, ok := d.machine.Step(now, view)
	if !ok || at.After(now) {
		return at
	}
	if !d.stand(suspicion.Term, latest) {
		return time.Now().Add(time.Millisecond)
	}
	d.count.Add(1)
	why := "a quorum has lost the leader"
	if suspicion.Leader == "" {
		why = "a quorum knows no leader"
	}
	d.cfg.Log.Info("standing for election, since "+why, "leader", suspicion.Leader, "term", d.seeking().term,
		"cause", suspicion.Cause, "pause_allowance", suspicion.Allowances.Pause, "freeze_allowance", suspicion.Allowances.Freeze)
	return time.Now()
}

// view also returns the latest term that a voter is known to be in.
func (d *Driver) view(s heartbeat.Suspicion) (view View, latest uint64) {
	view, latest = View{Term: s.Term, Quorum: s.Quorum, Live: s.Live, Turn: s.Turn, Wait: s.Wait, Bound: s.Bound}, s.Term
	view.Self = Voter{ID: string(d.cfg.Raft.LocalID), Rank: s.Rank, Role: d.role(s), Log: Position(d.cfg.Inbox.LogEnd())}
	for _, report := range s.Reports {
		role, log := ParseTestimony(report.Payload)
		if role >= Ready { // else its raft may be in another term than its report
			latest = max(latest, report.Term)
		}
		voter := Voter{ID: report.From, Rank: report.Rank, Role: role, Log: log}
		switch {
		case role <= Ready || report.Term == s.Term:
		case report.Term > s.Term && !voter.demoted(): // its request may still come, after a slow disk
			continue
		default: // its election is over, or cannot reach this node
			voter.Role = Votes
		}
		d.rivalStands = d.rivalStands || voter.Role == Standing
		view.Others = append(view.Others, voter)
	}
	return view, latest
}

// stand has raft leave a term and stand for the one after latest, unless anything changes first.
func (d *Driver) stand(term, latest uint64) bool {
	d.cfg.Untune() // the election gets the configured time, which a slow disk may need
	before := d.seeking()
	claim := func() (from uint64, ok bool) {
		r, s := d.cfg.Running(), d.cfg.Layer.Suspicion()
		if r == nil || !s.Suspected || s.Term != term || d.role(s) != Ready {
			return 0, false
		}
		if from = latest; r.State() == raft.Candidate { // only a later term makes it a follower
			from = max(latest, term+1)
		}
		// Noted first: a report of a candidate that is not standing would call out the next in line.
		d.seek(bid{from + 1, from > term})
		return from, true
	}
	if d.cfg.Inbox.Stand(claim, raftfacts.Patience{Limit: time.After(offerTimeout), Either: d.cfg.Layer.Changed(), Or: d.cfg.Interrupt}) {
		return true
	}
	d.seek(before)
	return false
}

func (d *Driver) seek(b bid) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bid = b
}

func (d *Driver) seeking() bid {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.bid
}

func (d *Driver) role(s heartbeat.Suspicion) Role {
	r := d.cfg.Running()
	if r == nil || d.cfg.Disabled || !d.cfg.Inbox.Voter() {
		return Abstains
	}
	// Read in the reverse of the order in which standing changes them.
	term, state := r.CurrentTerm(), r.State()
	d.mu.Lock()
	bid, canvass, barred := d.bid, d.canvass, d.barred
	d.mu.Unlock()
	switch {
	case bid.term > s.Term && (state == raft.Candidate || bid.skips):
		return Standing
	case bid.term == s.Term && state == raft.Candidate && canvass.term < bid.term: // it may store its own vote before it asks for any
		return Standing
	case state == raft.Candidate && canvass.term == s.Term && time.Now().Before(canvass.end):
		return Canvassing
	case state == raft.Leader && (!s.Resigned || !d.cfg.Inbox.Idle()): // it may have handed over because it hangs
		return Abstains
	case term == s.Term && !d.cfg.Inbox.Electing() && !time.Now().Before(barred):
		return Ready
	default:
		return Votes
	}
}

// Testify settles what this node reports, and returns its part of the reports.
func (d *Driver) Testify() []byte {
	if d.cfg.Running() == nil {
		return nil
	}
	return Testimony(d.role(d.settle()), Position(d.cfg.Inbox.LogEnd()))
}

// settle brings the log's end and the node's fitness up to date, and returns the suspicion that follows.
func (d *Driver) settle() heartbeat.Suspicion {
	switch s, r := d.cfg.Layer.Suspicion(), d.cfg.Running(); {
	case !s.Suspected || r == nil:
	case s.Resigned:
		d.cfg.Inbox.Seal(s.Term) // the log must not outgrow its report
	case r.Unapplied() > 0: // the leader's silence would have been long enough for a state machine that keeps up
		d.cfg.Layer.SetFit(false)
	case d.role(s) == Canvassing && d.cfg.Inbox.Idle(): // it has asked everyone, and its trial is over
		d.cfg.Layer.SetFit(false)
	}
	d.cfg.Inbox.Settle()
	return d.cfg.Layer.Suspicion()
}

// Assess tells the layer whether this node could serve as leader, given whether its calls reach
// a quorum. Call it several times a second.
func (d *Driver) Assess(reaches bool, now time.Time) {
	r := d.cfg.Running()
	if r == nil {
		return
	}
	// Raft's Stats are dear, and a queue that was empty stays so until something is committed.
	if applied := r.AppliedIndex(); applied == d.drained || r.Unapplied() == 0 {
		d.drained, d.drainedAt = applied, now
	}
	d.cfg.Layer.SetFit(reaches && now.Sub(d.drainedAt) < longestBacklog)
}

// RequestVote asks one voter, however the election began. A vote that is granted is
// returned only once this node's own promise has run out.
func (d *Driver) RequestVote(ctx context.Context, id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	d.beginCanvass(args.Term)
	d.cfg.Layer.Advance(args.Term)
	// Raft flags the votes after any TimeoutNow. A successor has no leader's
	// blessing, so each voter must decide for itself that the leader is lost.
	req := *args
	req.LeadershipTransfer = args.LeadershipTransfer && d.cfg.Inbox.Transferring()

	err := d.cfg.Voters.RequestVote(id, target, &req, resp)
	if err == nil && d.cfg.Running() != nil {
		err = raftfacts.CheckSender(id, resp.RPCHeader)
	}
	if err != nil || !resp.Granted {
		d.missVote(args.Term, err == nil)
		return err
	}
	return d.cfg.Layer.AwaitElection(ctx, args.Term, req.LeadershipTransfer)
}

func (d *Driver) beginCanvass(term uint64) {
	var voters int
	if r := d.cfg.Running(); r != nil {
		voters = raftfacts.Voters(r.Servers())
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if term > d.canvass.term {
		d.canvass = canvass{term, time.Now().Add(2 * d.cfg.Raft.ElectionTimeout), (voters - 1) / 2}
	}
}

// missVote notes a request that has failed, or was refused. A refusal shows a rival or a better log.
func (d *Driver) missVote(term uint64, refused bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if c := &d.canvass; term == c.term {
		if c.spare--; refused || c.spare < 0 {
			c.end = time.Time{}
		}
	}
}
