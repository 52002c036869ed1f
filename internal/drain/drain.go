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

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/office"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A voter is asked again after askEvery, or after askAbsentEvery if the call has failed.
const askEvery, askAbsentEvery = 20 * time.Millisecond, 100 * time.Millisecond

var errNewMembers = errors.New("the membership has changed")

// A Drainer is one server's end of the roll call.
type Drainer struct {
	g       *guard.Guard
	office  *office.Office
	writing atomic.Bool // an entry waits for raft's main loop
}

// New returns a Drainer. It does nothing until it is called.
func New(g *guard.Guard, o *office.Office) *Drainer { return &Drainer{g: g, office: o} }

// Serve is the [guard.Handler] for a question.
func (d *Drainer) Serve(_ raft.ServerID, content []byte, reply func([]byte)) {
	var own answer // its term of 0 counts for nothing
	if r := d.g.View().Raft; r != nil && !d.g.Work.Stopped() {
		own = d.own(r)
		if own.says(saysLeads) && len(content) > 1 && content[1]&askWrite != 0 {
			d.write(r)
		}
	}
	reply(own.encode())
}

// own returns this server's answer.
func (d *Drainer) own(r *raftfacts.Raft) answer {
	voters, queue, leads := votersOf(r.Servers()), r.Unapplied(), r.State() == raft.Leader
	a := answer{queue: byte(queue), header: header{
		Term: r.CurrentTerm(), Last: r.LastIndex(), Group: fingerprint(voters),
		Flags: flag(saysLeads, leads) | flag(saysBound, d.g.Layer.Status().Bound) | flag(saysBacklog, queue > 0 || r.Progress().Replaying() > 0),
	}}
	if reign := d.office.Reign(); leads && reign != nil {
		for _, id := range voters {
			a.confirmed = append(a.confirmed, reign.Stream(id).Stored.Index)
		}
	}
	return a
}

// write has raft append an entry that no state machine sees.
func (d *Drainer) write(r *raftfacts.Raft) {
	busy := d.writing.Swap(true)
	if !busy {
		d.g.Work.Go(func() {
			defer d.writing.Store(false)
			r.Barrier(d.g.View().Timeouts.Heartbeat) // the logs show the outcome
		})
	}
}

// Drain returns nil once this server does not lead and the other voters are a quorum that
// is caught up and free to vote. Its error says what is missing.
func (d *Drainer) Drain(ctx context.Context) error {
	for {
		err := d.callRoll(ctx, d.g.View().Raft)
		if !errors.Is(err, errNewMembers) {
			return err
		}
	}
}

// callRoll is Drain for as long as the membership stays the same.
func (d *Drainer) callRoll(ctx context.Context, r *raftfacts.Raft) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	servers := r.Servers()
	roll := newRoll(d.g.ID(), servers, d.g.View().Timeouts.Heartbeat)
	switch others := len(roll.voters); {
	case len(servers) == 0:
		return errors.New("this server knows no group")
	case others == 0:
		return errors.New("this server is the only voter")
	case others < roll.quorum:
		return errors.New("a group of two voters needs both")
	}

	news := make(chan voter)
	for _, v := range roll.voters {
		d.g.Work.Go(func() { d.poll(ctx, v, news) })
	}
	missing := "the other voters have not been asked"
	var transfer <-chan error // nil unless one is under way
	for {
		select {
		case <-ctx.Done():
			return fmt.Errorf("%s: %w", missing, ctx.Err())
		case <-d.g.Work.Done():
			return raft.ErrRaftShutdown
		case v := <-news:
			roll.voters[v.index] = v
		case <-time.After(askEvery):
		case err := <-transfer:
			transfer = nil
			if err == nil {
				break
			}
			// Another try would refuse writes again, so that is for the caller to decide.
			if !raftfacts.TransferNotBegun(err) && r.State() == raft.Leader {
				return fmt.Errorf("the handover has failed: %w", err)
			}
			roll.rest("another transfer of leadership is under way", time.Now())
		}
		if transfer != nil {
			continue
		}
		if !slices.Equal(servers, r.Servers()) {
			return errNewMembers
		}
		own := d.own(r)
		v := roll.step(own, time.Now())
		missing = v.missing
		switch {
		case v.writer.ID == d.g.ID():
			d.write(r)
		case v.writer.ID != "":
			d.g.Work.Go(func() { _, _ = d.ask(v.writer, askWrite) }) // the logs show the outcome
		case missing != "":
		case own.says(saysLeads):
			to := heir(v.ready, d.g.Layer.Heirs())
			transfer, missing = d.office.HandOver(to), fmt.Sprintf("the handover to %s has not ended", to.ID)
		default:
			return nil
		}
	}
}

// poll asks one voter again and again, so that a slow voter holds up no other.
func (d *Drainer) poll(ctx context.Context, v voter, news chan<- voter) {
	for ctx.Err() == nil {
		began, pause := time.Now(), askEvery
		a, err := d.ask(v.Server, 0)
		if err == nil {
			v.note(a, d.runOf(v.ID), began, time.Now())
		} else {
			v.heard, pause = time.Time{}, askAbsentEvery
		}
		select {
		case news <- v:
		case <-ctx.Done():
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// runOf returns a number that changes when a peer restarts, as far as the heartbeat layer knows.
func (d *Drainer) runOf(id raft.ServerID) uint64 {
	for _, peer := range d.g.Layer.Status().Peers {
		if peer.ID == string(id) {
			return peer.Session
		}
	}
	return 0
}

// ask asks a voter's plugin, and failing that its raft.
func (d *Drainer) ask(to raft.Server, flags byte) (answer, error) {
	content, err := d.g.Ask(guard.Question, to, []byte{ParcelKind, flags})
	if err != nil && !errors.Is(err, raftfacts.ErrNoPlugin) {
		return answer{}, err
	}
	if a, ok := decode(content); ok {
		return a, nil
	}
	// An earlier release keeps an inquiry of term 0 from its raft, and answers without a name.
	for term, build := range []build{stock, earlier} {
		resp, err := d.g.Inquire(to, uint64(term))
		if err != nil {
			return answer{}, err
		}
		if len(resp.ID) > 0 {
			// Such a server does not say whether it leads, so this server's raft must speak for it.
			r := d.g.View().Raft
			_, leader := r.LeaderWithID()
			leads := leader == to.ID && resp.Term == r.CurrentTerm()
			return answer{build: build, header: header{Flags: flag(saysLeads, leads), Term: resp.Term, Last: resp.LastLog}}, nil
		}
	}
	return answer{}, errors.New("the answer names no server")
}
