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

// An offer to stand is withdrawn after this long, and thought over.
const offerTimeout = 25 * time.Millisecond

// Layer is the candidate's side of [heartbeat.Node].
type Layer interface {
	Suspicion() heartbeat.Suspicion
	Changed() <-chan struct{}
	Advance(term uint64)
	AwaitElection(ctx context.Context, term uint64, transfer bool) error
}

// Inbox is the way into this node's raft.
type Inbox interface {
	Stand(claim func() bool, p raftfacts.Patience) bool
	Seal(term uint64)
	Settle()
	LogEnd() raftfacts.Position
	Voter() bool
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
	// Led reports whether this node led the term, and could then still be asked for a vote.
	Led func(term uint64) (led, canVote bool)
	// Untune gives raft back its configured time-outs.
	Untune func()
	// Interrupt receives when an offer to stand should be thought over.
	Interrupt <-chan struct{}
}

// A Driver makes this node stand for election when its turn has come.
type Driver struct {
	cfg   Config
	count atomic.Uint64

	// These are Step's alone.
	machine     Machine
	rivalStands bool

	mu      sync.Mutex
	sought  uint64 // the term that it last stood for
	canvass canvass
}

// A canvass is this node's latest round of vote requests, however it began.
type canvass struct {
	term uint64
	end  time.Time // of its hope: when raft would start afresh, or it was refused
}

// NewDriver returns a driver.
func NewDriver(cfg Config) *Driver { return &Driver{cfg: cfg} }

// Successions returns how often this node has stood.
func (d *Driver) Successions() uint64 { return d.count.Load() }

// RivalStands reports, after Step, whether another voter has stood during this suspicion.
func (d *Driver) RivalStands() bool { return d.rivalStands }

// Step stands if it is time to, and else returns when it may be, or zero.
func (d *Driver) Step() time.Time {
	suspicion, now := d.cfg.Layer.Suspicion(), time.Now()
	if !suspicion.Suspected {
		d.machine.Reset()
		d.rivalStands = false
		return time.Time{}
	}
	d.settle(suspicion)
	at, ok := d.machine.Step(now, d.view(suspicion))
	if !ok || at.After(now) {
		return at
	}
	if !d.stand(suspicion.Term) {
		return time.Now().Add(time.Millisecond)
	}
	d.count.Add(1)
	d.cfg.Log.Info("standing for election, since a quorum has lost the leader", "leader", suspicion.Leader, "term", suspicion.Term+1,
		"cause", suspicion.Cause, "pause_allowance", suspicion.Allowances.Pause, "freeze_allowance", suspicion.Allowances.Freeze)
	return time.Now()
}

func (d *Driver) view(s heartbeat.Suspicion) View {
	view := View{Term: s.Term, Quorum: s.Quorum, Live: s.Live, Turn: s.Turn, Wait: s.Wait}
	view.Self = Voter{ID: string(d.cfg.Raft.LocalID), Rank: s.Rank, Role: d.role(s), Log: Position(d.cfg.Inbox.LogEnd())}
	for _, report := range s.Reports {
		role, log := ParseTestimony(report.Payload)
		d.rivalStands = d.rivalStands || role == Standing && report.Term == s.Term
		if report.Term < s.Term {
			role = min(role, Votes) // the term that it would stand for is taken
		}
		view.Others = append(view.Others, Voter{ID: report.From, Rank: report.Rank, Role: role, Log: log})
	}
	return view
}

// stand has raft stand for the term after the given one, unless anything changes first.
func (d *Driver) stand(term uint64) bool {
	d.cfg.Untune() // the election gets the configured time, which a slow disk may need
	undo := func() {}
	claim := func() bool {
		if s := d.cfg.Layer.Suspicion(); !s.Suspected || s.Term != term || d.role(s) != Ready {
			return false
		}
		// Noted first: a report of a candidate that is not standing would call out the next in line.
		before := d.seek(term + 1)
		undo = func() { d.seek(before) }
		return true
	}
	if d.cfg.Inbox.Stand(claim, raftfacts.Patience{Limit: time.After(offerTimeout), Either: d.cfg.Layer.Changed(), Or: d.cfg.Interrupt}) {
		return true
	}
	undo()
	return false
}

func (d *Driver) seek(term uint64) (before uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	before, d.sought = d.sought, term
	return before
}

func (d *Driver) role(s heartbeat.Suspicion) Role {
	r := d.cfg.Running()
	if r == nil || d.cfg.Disabled || !d.cfg.Inbox.Voter() {
		return Abstains
	}
	if led, canVote := d.cfg.Led(s.Term); led && canVote {
		return Votes
	} else if led {
		return Abstains
	}
	// Read in the reverse of the order in which standing changes them.
	term, state := r.CurrentTerm(), r.State()
	d.mu.Lock()
	sought, canvass := d.sought, d.canvass
	d.mu.Unlock()
	switch {
	case state == raft.Candidate && sought > s.Term:
		return Standing
	case state == raft.Candidate && canvass.term == s.Term && time.Now().Before(canvass.end):
		return Canvassing
	case state == raft.Follower && term == s.Term && !d.cfg.Inbox.Electing():
		return Ready
	default:
		return Votes
	}
}

// Testify settles the log, and returns this node's part of its suspicion reports.
func (d *Driver) Testify() []byte {
	if d.cfg.Running() == nil {
		return nil
	}
	s := d.cfg.Layer.Suspicion()
	d.settle(s)
	return Testimony(d.role(s), Position(d.cfg.Inbox.LogEnd()))
}

// settle keeps the log from outgrowing what is reported of it.
func (d *Driver) settle(s heartbeat.Suspicion) {
	if s.Suspected && s.Resigned {
		d.cfg.Inbox.Seal(s.Term)
	}
	d.cfg.Inbox.Settle()
}

// RequestVote asks one voter, however the election began. A vote that is granted is
// returned only once this node's own promise has run out.
func (d *Driver) RequestVote(ctx context.Context, id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	d.noteCanvass(args.Term, false)
	d.cfg.Layer.Advance(args.Term)
	// Raft flags the votes after any TimeoutNow. A successor has no leader's
	// blessing, so each voter must decide for itself that the leader is lost.
	req := *args
	req.LeadershipTransfer = args.LeadershipTransfer && d.cfg.Inbox.Transferring()

	err := d.cfg.Voters.RequestVote(id, target, &req, resp)
	if err == nil && d.cfg.Running() != nil {
		err = raftfacts.CheckSender(id, resp.RPCHeader)
	}
	if err != nil {
		return err
	}
	if !resp.Granted {
		d.noteCanvass(args.Term, true)
		return nil
	}
	return d.cfg.Layer.AwaitElection(ctx, args.Term, req.LeadershipTransfer)
}

func (d *Driver) noteCanvass(term uint64, refused bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if term > d.canvass.term {
		d.canvass = canvass{term, time.Now().Add(2 * d.cfg.Raft.ElectionTimeout)}
	}
	if refused && term == d.canvass.term {
		d.canvass.end = time.Time{}
	}
}
