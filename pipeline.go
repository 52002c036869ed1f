package dynatune

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// A pipeline passes the inner one's answers through the gate.
type pipeline struct {
	t       *Transport
	id      raft.ServerID
	inner   raft.AppendPipeline
	answers chan raft.AppendFuture

	broken    chan struct{} // closed once no more answers will be passed on
	closed    chan struct{}
	closeOnce sync.Once
	closeErr  error
}

func newPipeline(t *Transport, id raft.ServerID, inner raft.AppendPipeline) *pipeline {
	p := &pipeline{
		t: t, id: id, inner: inner, answers: make(chan raft.AppendFuture),
		broken: make(chan struct{}), closed: make(chan struct{}),
	}
	if !t.spawn(p.forward) {
		close(p.broken)
	}
	return p
}

// giveUp fails raft's next send, after which raft closes the pipeline and goes
// back to single calls. Only raft may close it: some transports cannot bear a
// Close beside a send. Until then answers are dropped, to make room for a send
// that is waiting.
func (p *pipeline) giveUp(answers <-chan raft.AppendFuture) {
	close(p.broken)
	go func() {
		for open := true; open; {
			select {
			case _, open = <-answers:
			case <-p.closed:
				return
			}
		}
	}()
}

func (p *pipeline) forward() {
	answers := p.inner.Consumer()
	defer p.giveUp(answers)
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
		g := p.t.reignOf(req.Term)
		if g != nil && g.appended(p.id, req, future.Response(), p.closed) != nil || !p.hand(g, future) {
			return
		}
		// Raft reads nothing after a failure, and a send that is waiting for
		// room would wait for ever.
		if !future.Response().Success {
			return
		}
	}
}

// hand gives raft an answer that has just passed g's gate, and reports whether
// raft took it. Raft's reader can wait for the main loop, and so for the disk, for
// longer than a failover takes. The offer stands only while the gate is open.
func (p *pipeline) hand(g *reign, future raft.AppendFuture) bool {
	for {
		select {
		case p.answers <- future:
			return true
		default:
		}
		var changed <-chan struct{}
		var lapsed <-chan time.Time
		if g != nil && future.Response().Success {
			changed, lapsed = g.watchGate()
		}
		select {
		case p.answers <- future:
			return true
		case <-changed:
		case <-lapsed:
		case <-p.closed:
			return false
		case <-p.t.ctx.Done():
			return false
		}
		if g.gateAppend(p.id, future.Response(), p.closed) != nil {
			return false
		}
	}
}

func (p *pipeline) AppendEntries(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	future, err := p.send(args, resp)
	// Raft logs the failure with the follower's address, without a lock, and its
	// main loop changes that address just after sending off the configuration
	// (hashicorp/raft#681). A broken pipeline would fail at that very moment.
	if err != nil && carriesConfiguration(args) {
		p.awaitMainLoop()
	}
	return future, err
}

// awaitMainLoop lets raft's main loop finish what it is doing, unless it hangs.
func (p *pipeline) awaitMainLoop() {
	select {
	case p.t.inbox.mainLoop <- mainLoopProbe():
	case <-time.After(p.t.cfg.Raft.LeaderLeaseTimeout):
	case <-p.closed:
	case <-p.t.ctx.Done():
	}
}

func (p *pipeline) send(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	select {
	case <-p.broken:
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
