package calls

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// snapshotHold bounds how long a failed snapshot waits for its peer. Raft keeps the snapshot
// open meanwhile, and some stores can then take no other.
const snapshotHold = 10 * time.Second

// InstallSnapshot carries a snapshot. Its data can be read only once, so raft must make each
// new attempt: the call fails when that is worth while, which is when the peer is back.
func (b *Board) InstallSnapshot(term <-chan struct{}, to raft.Server, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	l := b.line(to.ID)
	if l == nil {
		return b.cfg.Inner.InstallSnapshot(to.ID, to.Address, args, resp, data)
	}
	began, req, loan := time.Now(), *args, &loan{data: data}
	defer loan.end()
	b.hold(l, 1)
	defer b.hold(l, -1)
	to = b.destination(to.ID, to.Address)
	result := make(chan outcome[raft.InstallSnapshotResponse], 1)
	go func() {
		var o outcome[raft.InstallSnapshotResponse]
		o.err = b.cfg.Inner.InstallSnapshot(to.ID, to.Address, &req, &o.resp, loan)
		result <- o
	}()

	for {
		// A large snapshot has hours to time out in. Only a restart shows that it never will arrive.
		var lost <-chan time.Time
		b.mu.Lock()
		restarted, news, read := l.restarted.After(began), l.news.Wait(), loan.progress()
		if restarted {
			lost = time.After(l.overdue())
		}
		b.mu.Unlock()
		select {
		case o := <-result:
			if *resp = o.resp; o.err != nil {
				b.awaitReturn(l, began, term)
			}
			return o.err
		case <-lost:
			if loan.progress() == read {
				return errLost
			}
			began = time.Now() // it is the new run that takes it in
		case <-news:
		case <-b.cfg.Work.Done():
			return raftfacts.ErrClosed
		}
	}
}

func (b *Board) hold(l *line, n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	l.holding += n
}

// awaitReturn waits until the peer answers some call, unless it has since one began that has now failed.
func (b *Board) awaitReturn(l *line, began time.Time, term <-chan struct{}) {
	b.mu.Lock()
	now := time.Now()
	if !l.stale(began) && now.Sub(l.answered) > l.grace() {
		l.doubt(now)
		b.knockIfDoubted(l)
	}
	b.mu.Unlock()
	for limit := time.After(snapshotHold); ; {
		b.mu.Lock()
		absent, news := l.inDoubt() && !l.gone && !l.released.After(now), l.news.Wait()
		b.mu.Unlock()
		if !absent {
			return
		}
		select {
		case <-news:
		case <-limit:
			return
		case <-term:
			return
		}
	}
}

// A loan is raft's reader, which an attempt that is left behind must no longer touch.
type loan struct {
	mu   sync.Mutex
	data io.Reader // nil once the loan has ended
	read atomic.Int64
}

func (l *loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.data == nil {
		return 0, errLost
	}
	n, err := l.data.Read(p)
	l.read.Add(int64(n))
	return n, err
}

func (l *loan) progress() int64 { return l.read.Load() }

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.data = nil
}
