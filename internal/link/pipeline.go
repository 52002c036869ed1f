package link

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// A watch gives up a pipeline whose connection proves dead. The link's lock guards its fields.
type watch struct {
	link *Link
	line *line
	lost context.Context
	lose context.CancelFunc

	owed      int   // answers
	owedBytes int64 // in the requests that wait for them
	suspected bool  // the peer has resumed, and has not answered here since
	verdict   *time.Timer
}

// Pipeline implements [guard.Link]. It declines once after an append that was held: raft sends a
// backlog at full speed in single calls, but through a pipeline only one batch for each new write.
func (b *Link) Pipeline(to raft.Server) (raft.Server, guard.Watch, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	l := b.lines[to.ID]
	if l == nil { // raft has just removed the peer
		l = &line{seats: seats{proven: to}}
	}
	if l.behind || l.atSnapshot && b.g.On() {
		l.behind = false
		return to, nil, raft.ErrPipelineReplicationNotSupported
	}
	w := &watch{link: b, line: l}
	w.lost, w.lose = context.WithCancel(context.Background())
	if b.g.On() { // else a snapshot may have passed the link by, and raft must not be made to repeat what follows it
		l.watches = append(l.watches, w)
	}
	return l.lastSeen(to), w, nil
}

func (w *watch) Lost() <-chan struct{} { return w.lost.Done() }

func (w *watch) Sent(size int64) {
	w.link.mu.Lock()
	defer w.link.mu.Unlock()
	w.owed, w.owedBytes = w.owed+1, w.owedBytes+size
	w.awaitVerdict()
}

func (w *watch) Answered(size int64) {
	w.link.mu.Lock()
	defer w.link.mu.Unlock()
	w.line.answered = time.Now() // it ends no doubt, since it says nothing of the pool
	w.owed, w.owedBytes = w.owed-1, w.owedBytes-size
	if w.verdict != nil {
		w.verdict.Stop()
	}
	w.suspected, w.verdict = false, nil
}

func (w *watch) Close() {
	w.link.mu.Lock()
	defer w.link.mu.Unlock()
	w.line.watches = slices.DeleteFunc(w.line.watches, func(other *watch) bool { return other == w })
}

// suspect notes that the peer has resumed. The lock is held, as for all below.
func (w *watch) suspect() {
	w.suspected = true
	w.awaitVerdict()
}

// awaitVerdict gives a suspected pipeline the time to answer what it owes.
func (w *watch) awaitVerdict() {
	if w.suspected && w.owed > 0 && w.verdict == nil {
		w.verdict = time.AfterFunc(w.line.overdueAfter(w.owedBytes), w.lose)
	}
}

func (l *line) losePipelines() {
	for _, w := range l.watches {
		w.lose()
	}
}
