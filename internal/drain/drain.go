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
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/office"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

var errNewMembers = errors.New("the membership has changed")

// A Drainer is one server's end of the roll call.
type Drainer struct {
	g       *guard.Guard
	office  *office.Office
	writing atomic.Bool // an entry waits for raft's main loop
}

// New returns a Drainer. It does nothing until it is called.
func New(g *guard.Guard, o *office.Office) *Drainer { return &Drainer{g: g, office: o} }

// Drain returns nil once this server does not lead and the other voters are a quorum that
// is caught up and free to vote. Its error says what is missing.
func (d *Drainer) Drain(ctx context.Context) error {
	for {
		switch err := d.callRoll(ctx); {
		case d.g.Work.Stopped():
			return raft.ErrRaftShutdown
		case !errors.Is(err, errNewMembers):
			return err
		}
	}
}

// Serve is the [guard.Handler] for a question.
func (d *Drainer) Serve(_ raft.ServerID, content []byte, reply func([]byte)) {
	var own answer // its term of 0 counts for nothing
	if d.g.View().Raft != nil && !d.g.Work.Stopped() {
		own = d.own()
	}
	if own.says(saysLeads) && len(content) > 1 && content[1]&askWrite != 0 {
		d.write()
	}
	reply(own.encode())
}

// own returns this server's answer.
func (d *Drainer) own() answer {
	r := d.g.View().Raft
	voters, queue, leads := votersOf(r.Servers()), r.Unapplied(), r.State() == raft.Leader
	a := answer{queue: byte(queue), header: header{
		Kind: ParcelKind, Term: r.CurrentTerm(), Last: r.LastIndex(), Group: fingerprint(voters),
		Flags: flag(saysLeads, leads) | flag(saysBound, d.g.Layer.Status().Bound) | flag(saysBacklog, queue > 0 || r.Progress().Replaying() > 0),
	}}
	if reign := d.office.Reign(); leads && reign != nil {
		for _, v := range voters {
			a.confirmed = append(a.confirmed, reign.Stream(v.ID).Stored.Index)
		}
	}
	return a
}

// write has raft append an entry that no state machine sees.
func (d *Drainer) write() {
	v, busy := d.g.View(), d.writing.Swap(true)
	if !busy {
		d.g.Work.Go(func() {
			defer d.writing.Store(false)
			v.Raft.Barrier(v.Timeouts.Heartbeat) // the logs show the outcome
		})
	}
}

// ask asks a voter's plugin, and failing that its raft.
func (d *Drainer) ask(to raft.Server, flags byte) (answer, error) {
	content, err := d.g.Ask(guard.Question, to, []byte{ParcelKind, flags})
	a, ok := decode(content)
	if ok || err != nil {
		return a, err
	}
	resp, err := d.g.Inquire(to, 0)
	if err == nil && len(resp.ID) == 0 { // the first two releases keep an inquiry of term 0 from their raft
		resp, err = d.g.Inquire(to, 1)
	}
	// Such a server does not say whether it leads, so this server's raft must speak for it.
	leads := d.g.View().Raft.Follows(to.ID, resp.Term)
	return answer{header: header{Flags: flag(saysLeads, leads), Term: resp.Term, Last: resp.LastLog}}, err
}

// heir returns the ready voter that is first in line.
func (d *Drainer) heir(ready []raft.Server) raft.Server {
	for _, h := range d.g.Layer.Heirs() {
		if s, found := raftfacts.Find(ready, raft.ServerID(h.ID)); found {
			return s
		}
	}
	return ready[0]
}
