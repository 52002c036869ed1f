package leader

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// Pipelines wraps the pipelines of the inner transport.
type Pipelines struct {
	// ReignOf returns the reign of a term, or nil. Raft does not say for which term it opens a pipeline.
	ReignOf func(term uint64) *Reign
	// Lease is raft's LeaderLeaseTimeout.
	Lease time.Duration
	// ShutDown reports whether raft has shut down.
	ShutDown func() bool
	Loop     *raftfacts.MainLoop
	Work     *work.Group
}

// An InnerPipeline is a pipeline that must be told of each answer that is read from it.
type InnerPipeline interface {
	raft.AppendPipeline
	Answered(raft.AppendFuture)
}

// A pipeline passes the inner one's answers through the gate.
type pipeline struct {
	Pipelines
	id      raft.ServerID
	inner   InnerPipeline
	answers chan raft.AppendFuture

	broken    chan struct{} // closed once no more answers will be passed on
	closed    chan struct{}
	closeOnce sync.Once
	closeErr  error
}

// Wrap returns a pipeline to the given follower whose answers pass the gate.
func (ps Pipelines) Wrap(id raft.ServerID, inner InnerPipeline) raft.AppendPipeline {
	p := &pipeline{
		Pipelines: ps, id: id, inner: inner, answers: make(chan raft.AppendFuture),
		broken: make(chan struct{}), closed: make(chan struct{}),
	}
	if !ps.Work.Go(p.forward) {
		close(p.broken)
	}
	return p
}

// A refusal is an answer to no request, by which raft learns of contact.
type refusal struct {
	start time.Time
	req   raft.AppendEntriesRequest
	resp  raft.AppendEntriesResponse
}

func (*refusal) Error() error                            { return nil }
func (r *refusal) Start() time.Time                      { return r.start }
func (r *refusal) Request() *raft.AppendEntriesRequest   { return &r.req }
func (r *refusal) Response() *raft.AppendEntriesResponse { return &r.resp }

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
	var g *Reign
	var refuse <-chan struct{}
	for {
		var future raft.AppendFuture
		select {
		case future = <-answers:
		case <-refuse:
			p.hand(nil, &refusal{time.Now(), raft.AppendEntriesRequest{Term: g.Term()}, raft.AppendEntriesResponse{Term: g.Term()}})
			return
		case <-p.closed:
			return
		case <-p.Work.Done():
			return
		}
		if raftfacts.Failed(future) {
			return
		}
		p.inner.Answered(future)
		req := future.Request()
		if latest := p.ReignOf(req.Term); latest != g {
			if g, refuse = latest, nil; g != nil {
				refuse = g.refusals(p.id)
			}
		}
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
func (p *pipeline) hand(g *Reign, future raft.AppendFuture) bool {
	taken := p.offer(g, future)
	if w := p.Loop.Witness.Load(); w != nil && taken {
		(*w).Answer(p.id, future)
	}
	return taken
}

func (p *pipeline) offer(g *Reign, future raft.AppendFuture) bool {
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
		case <-p.Work.Done():
			return false
		}
		if g.release(p.id, appendAnswer, future.Response(), p.closed) != nil {
			return false
		}
	}
}

func (p *pipeline) AppendEntries(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	future, err := p.send(args, resp)
	// Raft is about to close the pipeline, and would only log an error.
	if err != nil && p.ShutDown() {
		return &refusal{time.Now(), *args, *resp}, nil
	}
	// Raft logs the failure with the follower's address, without a lock, and its
	// main loop changes that address just after sending off the configuration
	// (hashicorp/raft#681). A broken pipeline would fail at that very moment.
	if err != nil && raftfacts.CarriesConfiguration(args) {
		p.Loop.AwaitIdle(raftfacts.Patience{Limit: time.After(p.Lease), Either: p.closed})
	}
	return future, err
}

func (p *pipeline) send(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	select {
	case <-p.broken:
		return nil, raft.ErrPipelineShutdown
	default:
	}
	if g := p.ReignOf(args.Term); g != nil {
		if err := g.sending(p.id, args); err != nil {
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
