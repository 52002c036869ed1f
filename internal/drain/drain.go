// Package drain finds out whether the group can do without this server, and hands its
// leadership over. It calls the roll of the other voters on the inner transport, which reaches
// them in every mode and whatever they run.
//
// Invariants:
//   - Only answers to this call's own questions count, and only for a moment.
//   - A voter counts only once it has stored an entry that is newer than the call.
//   - A leader hands over only if the others could then do without it.
//
// Any goroutine may call anything.
package drain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// A voter is asked again after askEvery. While its calls fail the pause doubles, up to askAbsentEvery.
const askEvery, askAbsentEvery = 20 * time.Millisecond, 160 * time.Millisecond

var errNewMembers = errors.New("the membership has changed")

// Layer is what a Drainer uses of [heartbeat.Node].
type Layer interface {
	Status() heartbeat.Status
	Heirs() []heartbeat.Heir
}

// Config is what a Drainer needs.
type Config struct {
	// Header names this server, and its version of raft's protocol.
	Header raft.RPCHeader
	Layer  Layer
	Work   *work.Group
	// Raft returns nil until the plugin watches one. Timeout returns its configured HeartbeatTimeout.
	Raft    func() *raftfacts.Raft
	Timeout func() time.Duration
	// Call makes a request of a member.
	Call func(raft.Server, *raft.AppendEntriesRequest, *raft.AppendEntriesResponse) error
	// Confirmed returns up to where a follower has told this leader that it has its log.
	Confirmed func(raft.ServerID) uint64
	// HandOver begins a transfer of leadership. The channel receives its outcome.
	HandOver func(to raft.Server) <-chan error
}

// A Drainer is one server's end of the roll call.
type Drainer struct {
	cfg     Config
	writing atomic.Bool // an entry waits for raft's main loop
}

// New returns a Drainer. It does nothing until it is called.
func New(cfg Config) *Drainer { return &Drainer{cfg: cfg} }

func (d *Drainer) self() raft.ServerID { return raft.ServerID(d.cfg.Header.ID) }

// Serve returns the receipt for a question. It does not block.
func (d *Drainer) Serve(content []byte) []byte {
	r := d.cfg.Raft()
	if r == nil || d.cfg.Work.Stopped() {
		return answer{}.encode() // term 0 counts for nothing
	}
	own := d.view(r)
	if own.leads && content[1]&askWrite != 0 {
		d.write(r)
	}
	return own.encode()
}

func (d *Drainer) view(r *raftfacts.Raft) view {
	_, leader := r.LeaderWithID()
	voters, queue := votersOf(r.Servers()), r.Unapplied()
	a := answer{
		term: r.CurrentTerm(), last: r.LastIndex(), group: fingerprint(voters), leads: r.State() == raft.Leader,
		bound: d.cfg.Layer.Status().Bound, backlog: queue > 0 || r.Progress().Replaying() > 0, queue: byte(queue),
	}
	if a.leads {
		for _, id := range voters {
			a.confirmed = append(a.confirmed, d.cfg.Confirmed(id))
		}
	}
	return view{a, leader}
}

// write has raft append an entry that no state machine sees.
func (d *Drainer) write(r *raftfacts.Raft) {
	if d.writing.CompareAndSwap(false, true) {
		d.cfg.Work.Go(func() {
			defer d.writing.Store(false)
			r.Barrier(d.cfg.Timeout()) // the logs show the outcome
		})
	}
}

// Drain returns nil once this server does not lead and the other voters are a quorum that
// is caught up and free to vote. Its error says what is missing.
func (d *Drainer) Drain(ctx context.Context) error {
	for {
		if err := d.callRoll(ctx, d.cfg.Raft()); !errors.Is(err, errNewMembers) {
			return err
		}
	}
}

// callRoll is Drain for as long as the membership stays the same.
func (d *Drainer) callRoll(ctx context.Context, r *raftfacts.Raft) error {
	servers, timeout := r.Servers(), d.cfg.Timeout()
	roll := newRoll(d.self(), servers, timeout, lease.Limit(timeout))
	switch others := len(roll.voters); {
	case len(servers) == 0:
		return errors.New("this server knows no group")
	case others == 0:
		return errors.New("this server is the only voter")
	case others < roll.quorum:
		return errors.New("a group of two voters needs both")
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	replies, writes := make(chan reply), make(map[raft.ServerID]*atomic.Bool)
	for _, v := range roll.voters {
		to, write := v.Server, new(atomic.Bool)
		writes[to.ID] = write
		d.cfg.Work.Go(func() { d.poll(ctx, to, write, replies) })
	}
	ticker := time.NewTicker(askEvery)
	defer ticker.Stop()
	missing := "the other voters have not been asked"
	var transfer <-chan error // nil unless one is under way
	for {
		select {
		case <-ctx.Done():
			return fmt.Errorf("%s: %w", missing, ctx.Err())
		case <-d.cfg.Work.Done():
			return raft.ErrRaftShutdown
		case re := <-replies:
			roll.note(re, time.Now())
		case <-ticker.C:
		case err := <-transfer:
			// Another try would refuse writes again, so that is for the caller to decide.
			if transfer = nil; err != nil && !raftfacts.TransferNotBegun(err) && r.State() == raft.Leader {
				return fmt.Errorf("the handover has failed: %w", err)
			} else if err != nil {
				roll.rest("another transfer of leadership is under way", time.Now())
			}
		}
		if transfer != nil {
			continue
		}
		if !slices.Equal(servers, r.Servers()) {
			return errNewMembers
		}
		own := d.view(r)
		v := roll.step(own, time.Now())
		switch missing = v.missing; {
		case v.writer == d.self():
			d.write(r)
		case v.writer != "":
			writes[v.writer].Store(true)
		case missing != "":
		case own.leads:
			to := heir(v.ready, d.line())
			transfer, missing = d.cfg.HandOver(to), fmt.Sprintf("the handover to %s has not ended", to.ID)
		default:
			return nil
		}
	}
}

func (d *Drainer) line() (ids []raft.ServerID) {
	for _, heir := range d.cfg.Layer.Heirs() {
		ids = append(ids, raft.ServerID(heir.ID))
	}
	return ids
}

// poll asks one voter again and again, so that a slow voter holds up no other.
func (d *Drainer) poll(ctx context.Context, to raft.Server, write *atomic.Bool, replies chan<- reply) {
	for pause := askEvery; ctx.Err() == nil; {
		began := time.Now()
		a, err := d.ask(to, write.Swap(false))
		re := reply{from: to.ID, answer: a, ok: err == nil, rtt: time.Since(began)}
		if a.build == earlier {
			re.run = d.runOf(to.ID)
		}
		if pause = min(2*pause, askAbsentEvery); re.ok {
			pause = askEvery
		}
		select {
		case replies <- re:
		case <-ctx.Done():
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

func (d *Drainer) runOf(id raft.ServerID) uint64 {
	for _, peer := range d.cfg.Layer.Status().Peers {
		if peer.ID == string(id) {
			return peer.Session
		}
	}
	return 0
}

// ask asks a voter's plugin, and failing that its raft.
func (d *Drainer) ask(to raft.Server, write bool) (answer, error) {
	var receipt raft.AppendEntriesResponse
	content, err := raftfacts.OpenReceipt(&receipt, d.cfg.Call(to, raftfacts.Parcel(d.self(), question(write)), &receipt))
	if err != nil && !errors.Is(err, raftfacts.ErrNoPlugin) {
		return answer{}, err
	}
	if a, ok := decode(content); ok {
		return a, nil
	}
	// An earlier release keeps an inquiry of term 0 from its raft, and answers without a name.
	for term, build := range []build{stock, earlier} {
		var resp raft.AppendEntriesResponse
		if err := d.cfg.Call(to, raftfacts.Inquiry(d.cfg.Header.ProtocolVersion, uint64(term)), &resp); err != nil {
			return answer{}, err
		}
		if len(resp.ID) > 0 {
			return answer{build: build, term: resp.Term, last: resp.LastLog}, nil
		}
	}
	return answer{}, errors.New("the answer names no server")
}
