package dynatune

import (
	"sync"

	"github.com/hashicorp/raft"
)

// A pipeline passes the inner one's answers through the gate.
type pipeline struct {
	t       *Transport
	id      raft.ServerID
	inner   raft.AppendPipeline
	answers chan raft.AppendFuture

	closed    chan struct{}
	closeOnce sync.Once
	closeErr  error
}

func newPipeline(t *Transport, id raft.ServerID, inner raft.AppendPipeline) *pipeline {
	p := &pipeline{t: t, id: id, inner: inner, answers: make(chan raft.AppendFuture), closed: make(chan struct{})}
	if !t.spawn(p.forward) {
		_ = p.Close()
	}
	return p
}

// forward closes the pipeline when it gives up. That fails raft's next send, or
// the one that is waiting for room, and raft goes back to single calls.
func (p *pipeline) forward() {
	defer p.Close()
	answers := p.inner.Consumer()
	for {
		var future raft.AppendFuture
		select {
		case future = <-answers:
		case <-p.closed:
			return
		case <-p.t.ctx.Done():
			return
		}
		// A failure comes as an empty answer, which raft would count as contact.
		if future == nil || future.Response().Term == 0 {
			return
		}
		req := future.Request()
		if g := p.t.reignOf(req.Term); g != nil && g.appended(p.id, req, future.Response(), p.closed) != nil {
			return
		}
		select {
		case p.answers <- future:
		case <-p.closed:
			return
		case <-p.t.ctx.Done():
			return
		}
		// Raft reads nothing after a failure, and a send that is waiting for
		// room would wait for ever.
		if !future.Response().Success {
			return
		}
	}
}

func (p *pipeline) AppendEntries(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	select {
	case <-p.closed:
		return nil, raft.ErrPipelineShutdown
	default:
	}
	if g := p.t.reignOf(args.Term); g != nil {
		if err := g.sending(p.id); err != nil {
			return nil, err
		}
	}
	return p.inner.AppendEntries(args, resp)
}

func (p *pipeline) Consumer() <-chan raft.AppendFuture { return p.answers }

func (p *pipeline) Close() error {
	p.closeOnce.Do(func() {
		close(p.closed)
		p.closeErr = p.inner.Close()
	})
	return p.closeErr
}
