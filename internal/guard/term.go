package guard

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// mainLoopExit is the time that raft's main loop gets to notice a shutdown.
const mainLoopExit = time.Millisecond

// A Term is one that this server leads, or has led.
type Term struct {
	// Request is raft's heartbeat, and Context ends with the term. Both are only read.
	Request *raft.AppendEntriesRequest
	Context context.Context

	g       *Guard
	steward Steward
	cancel  context.CancelFunc
	ending  sync.Once
	// guarded is set once the mode has been on in this term. It stays set, since
	// followers may still be quick to replace the leader.
	guarded atomic.Bool
	// reconfigured is the index of the last change of membership that raft has sent to anyone. compared
	// is one more than raft's commit index when the book's members were last found to be raft's.
	reconfigured, compared atomic.Uint64

	mu        sync.Mutex
	news      wake.Signal // of whatever may open or shut the gate, or end a Verify
	shutUntil time.Time   // the gate, for a transfer
	refusal   error       // set if the term ended while raft may still believe in it
	// confirmed has the newest heartbeat that each follower has accepted, on either socket.
	confirmed map[raft.ServerID]heartbeat.Mark
}

// begin is called with the view's lock held.
func (g *Guard) begin(number uint64, header raft.RPCHeader, v *View) *Term {
	t := &Term{g: g, Request: raftfacts.Heartbeat(header, number), confirmed: make(map[raft.ServerID]heartbeat.Mark)}
	t.Context, t.cancel = context.WithCancel(g.Work.Context())
	t.guarded.Store(v.On)
	g.book.Lead(number)
	t.steward = g.adviser.Lead(t, v.Servers)
	return t
}

// Number returns the term's.
func (t *Term) Number() uint64 { return t.Request.Term }

// Over reports whether the term has ended.
func (t *Term) Over() bool { return t.Context.Err() != nil }

// Guarded reports whether the gate is in force.
func (t *Term) Guarded() bool { return t.guarded.Load() }

// announce follows a change of the gate or the members.
func (t *Term) announce() {
	t.mu.Lock()
	defer t.mu.Unlock()
	servers := t.g.View().Servers
	maps.DeleteFunc(t.confirmed, func(id raft.ServerID, _ heartbeat.Mark) bool { return !raftfacts.HasVote(servers, id) })
	t.news.Broadcast()
}

// End gives up the term while raft may still believe in it. The gate stays shut, and raft's calls fail: with refusal, if that is not nil.
func (t *Term) End(refusal error, handover bool) { t.end(cmp.Or(refusal, ErrNoQuorum), handover) }

// end with no refusal opens the gate, so that is only for a raft that has stepped down itself.
func (t *Term) end(refusal error, handover bool) {
	t.ending.Do(func() {
		t.mu.Lock()
		t.refusal = refusal
		t.cancel()
		t.news.Broadcast()
		t.mu.Unlock()
		t.g.book.Resign()
		t.steward.Ended(handover)
	})
}

// Refusal returns what the term was ended with.
func (t *Term) Refusal() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.refusal
}

func (g *Guard) termOf(number uint64) *Term {
	if t := g.View().Term; t != nil && t.Number() == number {
		return t
	}
	return nil
}

// Leading returns the term that this server leads, or 0.
func (g *Guard) Leading() uint64 {
	if t := g.View().Term; t != nil && !t.Over() {
		return t.Number()
	}
	return 0
}

// AppendEntries is that of [raft.Transport].
func (g *Guard) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	t, to := g.termOf(req.Term), raft.Server{ID: id, Address: target}
	if t == nil { // raft has left the term and counts nothing for it, or leads before Attach or after Stop
		return g.inner.AppendEntries(id, target, req, resp)
	}
	if !raftfacts.IsHeartbeat(req) {
		return t.append(to, req, resp)
	}
	err := t.heartbeat(to, resp)
	// Raft would log the failure as an error. Raft logs no refusal, once its main loop has ended.
	if errors.Is(err, ErrClosed) && g.shutDown() {
		time.Sleep(mainLoopExit)
		*resp, err = raft.AppendEntriesResponse{Term: req.Term}, nil
	}
	return err
}

func (t *Term) append(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	r := Request{Peer: to.ID, Append: req}
	kind, err := t.sending(r)
	if err != nil {
		return err
	}
	c := Call{Kind: kind, To: to, Size: raftfacts.Size(req), Moot: t.Context.Done()}
	if err := call(t.g, c, t.Guarded(), t.g.inner.AppendEntries, req, resp); err != nil {
		return err
	}
	return t.appended(r, resp, nil)
}

// sending notes an append, and returns an error if it must not be sent.
func (t *Term) sending(r Request) (Kind, error) {
	if index := raftfacts.LastReconfiguration(r.Append); index > 0 {
		t.mu.Lock()
		t.reconfigured.Store(max(t.reconfigured.Load(), index))
		t.mu.Unlock()
	}
	return t.steward.Sending(r), t.Refusal()
}

// appended returns once the answer to an append may reach raft.
func (t *Term) appended(r Request, resp *raft.AppendEntriesResponse, abort <-chan struct{}) error {
	if err := checkSender(r.Peer, resp); err != nil && t.Guarded() {
		return err
	}
	if err := t.steward.Answered(r, *resp); err != nil {
		return err
	}
	// Raft announces no promotion or demotion, but cannot commit one without coming through here.
	if raftfacts.LastReconfiguration(r.Append) > 0 {
		t.g.SyncServers()
	}
	return t.pass(r, resp, abort)
}

// heartbeat answers one of raft's. Its success commits nothing, and only tells raft that it still leads.
// The gate makes sure of that, so behind the gate the steward may answer as it likes.
func (t *Term) heartbeat(to raft.Server, resp *raft.AppendEntriesResponse) (err error) {
	r := Request{Peer: to.ID}
	if t.Guarded() {
		*resp = raft.AppendEntriesResponse{Term: t.Number()}
		resp.Success, err = t.steward.Heartbeat(to)
	} else {
		t.steward.Sending(r)
		var answer Answer
		answer, err = t.Beat(Heartbeat, to)
		*resp = answer.AppendEntriesResponse
		if err == nil {
			err = t.steward.Answered(r, *resp)
		}
	}
	if err != nil {
		return err
	}
	return t.pass(r, resp, nil)
}
