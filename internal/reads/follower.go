package reads

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A flight is one question to the leader, shared by the callers that came before it left.
type flight struct {
	done  chan struct{}
	index uint64
	err   error
}

// follow gets an index from the leader, and waits until the state holds it.
func (r *Reader) follow(ctx context.Context, t *tenure) error {
	f, err := r.board(t)
	if err != nil {
		return err
	}
	if err := wait(ctx, t, f.done, nil); err != nil {
		return err
	}
	if f.err != nil {
		return f.err
	}
	if _, err := r.await(ctx, t, f.index, func() { r.startFlush(t) }); err != nil {
		return err
	}
	// The state may by now hold a write of a later leader's, which that leader has yet to apply. Without TrackFSM, its own reads would miss that.
	if r.raft().CurrentTerm() != t.term {
		return errAgain
	}
	return nil
}

// board returns a flight that has yet to leave.
func (r *Reader) board(t *tenure) (*flight, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if t.pace.Declined(time.Now()) {
		return nil, errDeclined
	}
	if t.boarding == nil {
		f := &flight{done: make(chan struct{})}
		t.boarding = f
		// Nothing waits for this goroutine, since the inner transport may not end a call when it closes.
		go r.fly(t, f)
	}
	return t.boarding, nil
}

func (r *Reader) fly(t *tenure, f *flight) {
	left, ok := r.depart(t)
	if !ok {
		return // the end of the tenure has woken the callers
	}
	a, err := r.ask(t, 0)
	r.mu.Lock()
	defer r.mu.Unlock()
	t.pace.Land(left, time.Now(), err, errors.Is(err, errDeclined))
	t.landed.Broadcast()
	f.index, f.err = a.index, err
	close(f.done)
}

// depart waits for the flight's turn, and then closes it to further callers.
func (r *Reader) depart(t *tenure) (left time.Time, ok bool) {
	for t.ctx.Err() == nil {
		r.mu.Lock()
		now := time.Now()
		at, room := t.pace.Next()
		if room && !now.Before(at) {
			t.pace.Leave(now)
			t.boarding = nil
			r.mu.Unlock()
			return now, true
		}
		landed := t.landed.Wait()
		r.mu.Unlock()
		var due <-chan time.Time
		if room {
			due = time.After(at.Sub(now))
		}
		_ = wait(t.ctx, t, landed, due)
	}
	return time.Time{}, false
}

// ask makes one call to the leader. Any server refuses the parcel without effect, if it does not know it.
func (r *Reader) ask(t *tenure, barrierAfter uint64) (answer, error) {
	to, member := raftfacts.Find(r.raft().Servers(), t.leader)
	if !member {
		to = raft.Server{ID: t.leader, Address: t.addr}
	}
	content, err := r.g.Ask(guard.Question, to, question{term: t.term, barrierAfter: barrierAfter, to: t.leader}.encode())
	if err != nil {
		return answer{}, errAgain
	}
	switch a, ok := decodeAnswer(content); {
	case !ok:
		return answer{}, errDeclined
	case a.verdict == noMember:
		return answer{}, errStranger
	case a.verdict != granted:
		return answer{}, errAgain
	default:
		r.noteCommit(t, a)
		return a, nil
	}
}
