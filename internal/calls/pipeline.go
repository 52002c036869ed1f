package calls

import (
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A Pipeline is one of the inner transport's, which is given up when its connection proves
// dead. Whoever reads its Consumer must call Answered.
type Pipeline struct {
	raft.AppendPipeline
	board *Board
	line  *line // nil if the pipeline is raft's alone to give up

	lost   chan struct{}
	closed sync.Once
	// fragile says that the inner pipeline may not bear a Close beside a send.
	fragile bool

	// The board's lock guards the rest.
	owed      int   // answers
	owedBytes int64 // in the requests that wait for them
	suspected bool  // the peer has resumed, and has not answered here since
	verdict   *time.Timer
	sent      chan struct{} // closed once the latest send on a fragile pipeline has returned
}

// Pipeline opens a pipeline. It declines once after an append that was held: raft sends a
// backlog at full speed in single calls, but through a pipeline only one batch for each new write.
func (b *Board) Pipeline(id raft.ServerID, target raft.ServerAddress) (*Pipeline, error) {
	l := b.line(id)
	if l != nil && b.takeBehind(l) {
		return nil, raft.ErrPipelineReplicationNotSupported
	}
	to := b.destination(id, target)
	inner, err := b.cfg.Inner.AppendEntriesPipeline(to.ID, to.Address)
	if err != nil {
		return nil, err
	}
	// The plugin may be switched on while the pipeline lasts.
	p := &Pipeline{AppendPipeline: inner, board: b, line: b.member(id), lost: make(chan struct{}), fragile: !raftfacts.ClosesBesideSend(inner)}
	if p.line != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		p.line.pipelines = append(p.line.pipelines, p)
	}
	return p, nil
}

func (b *Board) takeBehind(l *line) (behind bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	behind, l.behind = l.behind, false
	return behind
}

// AppendEntries implements [raft.AppendPipeline]. It fails once the pipeline is given up, even
// if it is waiting for room.
func (p *Pipeline) AppendEntries(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if p.isLost() {
		return nil, errLost
	}
	p.board.mu.Lock()
	p.owed, p.owedBytes = p.owed+1, p.owedBytes+raftfacts.Size(req)
	p.awaitVerdict()
	if !p.fragile {
		p.board.mu.Unlock()
		return p.AppendPipeline.AppendEntries(req, resp)
	}
	sent := make(chan struct{})
	p.sent = sent
	p.board.mu.Unlock()

	// Raft makes a new request and response for each send, so they need no copies.
	var future raft.AppendFuture
	var err error
	go func() {
		defer close(sent)
		future, err = p.AppendPipeline.AppendEntries(req, resp)
	}()
	select {
	case <-sent:
		return future, err
	case <-p.lost:
		return nil, errLost
	}
}

// Answered notes what has come out of the pipeline's Consumer.
func (p *Pipeline) Answered(future raft.AppendFuture) {
	if p.line == nil || raftfacts.Failed(future) {
		return
	}
	b, req, resp := p.board, future.Request(), future.Response()
	b.signed(resp.RPCHeader, raftfacts.Endorses(req, resp))
	b.mu.Lock()
	defer b.mu.Unlock()
	if raftfacts.CheckSender(p.line.home.ID, resp.RPCHeader) == nil {
		p.line.answered = time.Now() // it ends no doubt, since it says nothing of the pool
	}
	p.owed, p.owedBytes = p.owed-1, p.owedBytes-raftfacts.Size(req)
	p.acquit()
}

// Close implements [raft.AppendPipeline].
func (p *Pipeline) Close() error {
	p.board.mu.Lock()
	if l := p.line; l != nil {
		l.pipelines = slices.DeleteFunc(l.pipelines, func(q *Pipeline) bool { return q == p })
	}
	p.acquit()
	sent := p.sent
	p.board.mu.Unlock()
	if sent == nil || !p.isLost() {
		return p.closeInner()
	}
	// A send was left behind. It may be waiting for room, which only reading makes.
	go func() {
		for answers := p.Consumer(); ; {
			select {
			case _, open := <-answers:
				if !open {
					answers = nil
				}
			case <-sent:
				_ = p.closeInner()
				return
			}
		}
	}()
	return nil
}

func (p *Pipeline) closeInner() (err error) {
	p.closed.Do(func() { err = p.AppendPipeline.Close() })
	return err
}

func (p *Pipeline) isLost() bool {
	select {
	case <-p.lost:
		return true
	default:
		return false
	}
}

// suspect notes that the peer has resumed. The board's lock is held, as for all below.
func (p *Pipeline) suspect() {
	p.suspected = true
	p.awaitVerdict()
}

// awaitVerdict gives a suspected pipeline the time to answer what it owes.
func (p *Pipeline) awaitVerdict() {
	if !p.suspected || p.owed == 0 || p.verdict != nil {
		return
	}
	var verdict *time.Timer
	began := time.Now()
	left := func() time.Duration { return min(p.line.overdueAfter(p.owedBytes)-time.Since(began), recheck) }
	verdict = time.AfterFunc(left(), func() {
		on := p.board.cfg.On()
		p.board.mu.Lock()
		defer p.board.mu.Unlock()
		switch {
		case !on || p.verdict != verdict:
		case left() > 0:
			verdict.Reset(left())
		default:
			p.lose()
		}
	})
	p.verdict = verdict
}

func (p *Pipeline) acquit() {
	if p.verdict != nil {
		p.verdict.Stop()
	}
	p.suspected, p.verdict = false, nil
}

// lose fails raft's send, after which raft goes back to single calls.
func (p *Pipeline) lose() {
	if p.isLost() {
		return
	}
	close(p.lost)
	if !p.fragile {
		go p.closeInner() //nolint:errcheck // the connection is dead
	}
}
