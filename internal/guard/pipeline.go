package guard

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// A pipeline passes the inner one's answers through the gate, and ends when the steward asks for that.
type pipeline struct {
	g       *Guard
	to      raft.ServerID
	inner   raft.AppendPipeline
	answers chan raft.AppendFuture
	// fragile says that the inner pipeline may not bear a Close beside a send.
	fragile bool
	sending sync.WaitGroup

	broken chan struct{} // closed once no more answers will be passed on
	closed chan struct{}
	close  func()
}

// AppendEntriesPipeline is that of [raft.Transport].
func (g *Guard) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	if err := g.link.Pipeline(id); err != nil {
		return nil, err
	}
	at := raft.Server{ID: id, Address: target}
	if g.On() { // only behind the gate is the sender of an answer checked
		at = g.link.Seat(at)
	}
	inner, err := g.inner.AppendEntriesPipeline(at.ID, at.Address)
	if err != nil {
		return nil, err
	}
	p := &pipeline{
		g: g, to: id, inner: inner, answers: make(chan raft.AppendFuture), fragile: !raftfacts.ClosesBesideSend(inner),
		broken: make(chan struct{}), closed: make(chan struct{}),
	}
	p.close = sync.OnceFunc(func() { close(p.closed) })
	go p.run()
	return p, nil
}

// run passes answers on until it must not. Raft's next send then fails, and raft closes the pipeline and goes back to single calls.
func (p *pipeline) run() {
	answers := p.inner.Consumer()
	p.forward(answers)
	close(p.broken)

	// Answers are dropped meanwhile, to make room for a send that is waiting.
	done := make(chan struct{})
	go func() {
		defer close(done)
		if p.fragile {
			<-p.closed
			p.sending.Wait()
		}
		_ = p.inner.Close() // nothing more is wanted of the connection
	}()
	for open := true; open; {
		select {
		case _, open = <-answers:
		case <-done:
			return
		}
	}
}

func (p *pipeline) forward(answers <-chan raft.AppendFuture) {
	var refuse <-chan struct{}
	if t := p.g.View().Term; t != nil { // raft does not say for which term it opens a pipeline, and a refusal is safe in any
		refuse = t.steward.Refusals(p.to)
	}
	for {
		var future raft.AppendFuture
		select {
		case future = <-answers:
		case <-refuse: // like the cases below, this leaves no future and ends the pipeline
			p.hand(nil, Request{}, refusal{})
		case <-p.closed:
		case <-p.g.closed:
		}
		if raftfacts.Failed(future) {
			return
		}
		r, resp := Request{Peer: p.to, Append: future.Request(), Pipelined: true}, future.Response()
		t := p.g.termOf(r.Append.Term)
		if t != nil && t.appended(r, resp, p.closed) != nil {
			return
		}
		// Raft reads nothing after a failure, and a send that is waiting for room would wait for ever.
		if !p.hand(t, r, future) || !resp.Success {
			return
		}
	}
}

// hand gives raft an answer that has just passed t's gate, and reports whether
// raft took it. Raft's reader can wait for the main loop, and so for the disk, for
// longer than a failover takes. The offer stands only while the gate is open.
func (p *pipeline) hand(t *Term, r Request, future raft.AppendFuture) bool {
	for {
		gate := Gate{Open: true}
		if t != nil && future.Response().Success {
			gate = t.Gate()
		}
		if gate.Open && p.offer(future, gate) {
			if w := p.g.witness.Load(); w != nil {
				(*w).Answer(p.to, future)
			}
			return true
		}
		if t == nil || wake.Closed(p.closed) || t.pass(r, future.Response(), p.closed) != nil {
			return false
		}
	}
}

func (p *pipeline) offer(future raft.AppendFuture, gate Gate) bool {
	select {
	case p.answers <- future: // cheaper than a timer
		return true
	default:
	}
	select {
	case p.answers <- future:
		return true
	case <-gate.News:
	case <-wake.At(gate.Until):
	case <-p.closed:
	}
	return false
}

// A refusal is an answer that says no.
type refusal struct{}

func (refusal) Error() error                          { return nil }
func (refusal) Start() time.Time                      { return time.Now() }
func (refusal) Request() *raft.AppendEntriesRequest   { return new(raft.AppendEntriesRequest) }
func (refusal) Response() *raft.AppendEntriesResponse { return new(raft.AppendEntriesResponse) }

func (p *pipeline) AppendEntries(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	future, err := p.send(req, resp)
	switch {
	case err == nil:
	case p.g.shutDown():
		// Raft is about to close the pipeline, and would only log an error.
		return refusal{}, nil
	case raftfacts.LastReconfiguration(req) > 0:
		// Raft logs the failure with the follower's address, without a lock, and its
		// main loop changes that address just after sending off the configuration
		// (hashicorp/raft#681). A broken pipeline would fail at that very moment.
		p.g.AwaitIdle(Patience{Limit: time.After(p.g.Conf.LeaderLeaseTimeout), Either: p.closed})
	}
	return future, err
}

func (p *pipeline) send(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if wake.Closed(p.broken) {
		return nil, raft.ErrPipelineShutdown
	}
	if t := p.g.termOf(req.Term); t != nil {
		if _, err := t.sending(Request{Peer: p.to, Append: req}); err != nil {
			return nil, err
		}
	}
	if !p.fragile {
		return p.inner.AppendEntries(req, resp)
	}
	// Raft makes a new request and response for each send, so one may be left behind.
	var future raft.AppendFuture
	sent := make(chan error, 1)
	p.sending.Go(func() {
		var err error
		future, err = p.inner.AppendEntries(req, resp)
		sent <- err
	})
	select {
	case err := <-sent:
		return future, err
	case <-p.broken:
		return nil, raft.ErrPipelineShutdown
	}
}

func (p *pipeline) Consumer() <-chan raft.AppendFuture { return p.answers }

func (p *pipeline) Close() error {
	p.close()
	return nil
}
