package calls

import (
	"cmp"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

var errLost = errors.New("dynatune: the call was given up, since its connection is dead")

const (
	// A restart leaves a dead connection in each slot of the pool, and hosts keep up to five.
	poolAttempts = 6
	// A stale call looks this often whether the peer has become quicker, which nobody announces.
	recheck = 250 * time.Millisecond
)

// A kind says how hard a call tries.
type kind struct {
	lane lane
	// own marks a call of the plugin's, which is subject to the budget, and is given up
	// when it is lost. A call of raft's is made again.
	own bool
	// late is how far beyond its grace the call may run before it casts doubt on the peer.
	// It is 0 for a call that may take any time.
	late time.Duration
	// persists marks a call that is repeated at once while it may have met a dead connection.
	persists bool
	// holds marks a call that waits for an absent peer.
	holds bool
}

var (
	appendCall    = kind{lane: queued, persists: true, holds: true}
	voteCall      = kind{lane: queued, late: lateness, persists: true}
	questionCall  = voteCall
	heartbeatCall = kind{lane: express, late: lateness}
	expressCall   = kind{lane: express, own: true, late: lateness}
	warmCall      = kind{lane: express, own: true, late: warmLateness}
	queuedCall    = kind{lane: queued, own: true}
)

// An outcome is the end of one attempt.
type outcome[R any] struct {
	resp R
	err  error
	// sender names whoever answered, if the answer does.
	sender  raft.ServerID
	attempt int
}

// A call is one request, and the attempts to get it answered. It belongs to the caller's goroutine.
type call[R any] struct {
	kind
	target raft.ServerAddress
	size   int64
	// term ends when holding the call has no more purpose. It is nil if the kind holds none.
	term <-chan struct{}
	// send makes one attempt, on copies of the request and the response.
	send func(to raft.Server) outcome[R]

	board    *Board
	line     *line
	outcomes chan outcome[R]
	over     chan struct{}
	began    time.Time
	parting  bool // it began after the plugin had stopped, as a farewell does

	attempts int
	sent     time.Time // the latest attempt
	wasLate  bool      // the latest attempt has cast doubt on the peer
	tried    []raft.ServerAddress
	failure  outcome[R] // its outcome, if it has failed
	retries  int        // how many more failures are followed by an attempt at once
}

// run returns the first answer, or the error of the last attempt.
func (c *call[R]) run(b *Board, l *line) (R, error) {
	c.board, c.line, c.began, c.parting = b, l, time.Now(), b.cfg.Work.Stopped()
	c.outcomes, c.over = make(chan outcome[R]), make(chan struct{})
	if err := c.begin(); err != nil {
		return c.failure.resp, err
	}
	defer c.end()

	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for closing := b.cfg.Work.Done(); ; {
		b.mu.Lock()
		next, err := c.step(time.Now())
		news := l.news.Wait()
		b.mu.Unlock()
		if err != nil {
			return c.failure.resp, err
		}
		timer.Reset(time.Until(next))

		var term <-chan struct{}
		if c.failure.err != nil {
			term = c.term
		}
		select {
		case o := <-c.outcomes:
			if o.err == nil {
				return o.resp, nil
			} else if o.attempt == c.attempts {
				c.failure = o
			}
		case <-timer.C:
		case <-term:
			return c.failure.resp, c.failure.err
		case <-news:
		case <-closing:
			closing = nil
		}
	}
}

func (c *call[R]) begin() error {
	c.board.mu.Lock()
	defer c.board.mu.Unlock()
	l := c.line
	if c.own {
		if !l.admits(c.lane, c.began) {
			return raftfacts.ErrNotSent
		}
		l.own[c.lane]++
	}
	if c.holds {
		l.holding++
	}
	if c.persists && (l.present || !l.inDoubt()) {
		c.retries = poolAttempts - 1
	}
	c.attempt(c.began)
	return nil
}

func (c *call[R]) end() {
	close(c.over)
	c.board.mu.Lock()
	defer c.board.mu.Unlock()
	if c.own {
		c.line.own[c.lane]--
	}
	if c.holds {
		c.line.holding--
	}
}

// step acts on what is known now. It returns when to look again, or the error that ends the call.
// The lock is held.
func (c *call[R]) step(now time.Time) (time.Time, error) {
	l, stopped := c.line, c.board.cfg.Work.Stopped()
	if c.holds && c.began.Before(l.released) {
		return now, cmp.Or(c.failure.err, errLost)
	}
	elsewhere := !slices.Contains(c.tried, l.where(c.target, c.began).Address)
	if elsewhere && !c.own && !stopped && !l.gone && l.running < maxRunning {
		c.attempt(now)
	} else if c.failure.err != nil {
		at, ok := c.retryAt(now)
		if !ok || stopped {
			return now, c.failure.err
		} else if now.Before(at) {
			return at, nil
		}
		c.attempt(now)
	}
	overdue, doubtful := c.sent.Add(l.overdue()), c.sent.Add(l.grace()+c.late)
	lost := l.lostAt(c.sent, c.size)
	if c.wasLate {
		lost = l.resumed // a later call has overtaken it
	}
	switch {
	// Raft logs a call that fails, so its last ones get the time that a live peer needs. So does a farewell.
	case stopped && (c.own && !c.parting || l.inDoubt() || !now.Before(overdue)):
		return now, raftfacts.ErrClosed
	case stopped:
		return overdue, nil
	case c.own && (l.stale(c.sent) && !now.Before(lost) || c.lane == queued && c.sent.Before(l.excused)):
		return now, errLost
	case l.stale(c.sent) && now.Before(lost):
		return instant.Min(lost, now.Add(recheck)), nil
	case l.stale(c.sent) && l.running < maxRunning:
		c.attempt(now)
	case c.late == 0 || c.wasLate || c.attempts > 1 || l.stale(c.sent):
	case now.Before(doubtful):
		return doubtful, nil
	default:
		c.wasLate = true
		l.doubt(now)
		c.board.knockIfDoubted(l)
	}
	return now.Add(time.Hour), nil
}

// retryAt returns when the attempt that has failed is followed by another, if it is.
func (c *call[R]) retryAt(now time.Time) (at time.Time, ok bool) {
	l := c.line
	switch {
	case c.own || l.gone || l.running >= maxRunning:
		return now, false
	case l.stale(c.sent):
		return now, true
	case !c.holds && raftfacts.RefusedVersion(c.failure.err): // the peer has answered
		return now, false
	// A refusal, or another server's answer, has come over a new connection, so the pool is empty.
	case c.retries > 0 && c.failure.sender == "" && !errors.Is(c.failure.err, syscall.ECONNREFUSED) && now.Sub(c.sent) < l.grace():
		c.retries--
		return now, true
	// A peer that answers other calls is not absent, so the fault is for raft to see.
	case !c.holds || l.answered.After(c.began):
		return now, false
	}
	c.retries = 0
	return instant.Max(l.retries.next, c.sent.Add(shortestWait)), true
}

// attempt sends the request once more. Earlier attempts go on, and may still be answered first.
// The lock is held.
func (c *call[R]) attempt(now time.Time) {
	b, l, to := c.board, c.line, c.line.where(c.target, c.began)
	c.attempts, c.sent, c.wasLate, c.failure = c.attempts+1, now, false, outcome[R]{}
	if !slices.Contains(c.tried, to.Address) {
		c.tried = append(c.tried, to.Address)
	}
	l.start(c.lane, now)
	// Nothing waits for this goroutine, since the inner transport may not end a call when it closes.
	go func(attempt int) {
		o := c.send(to)
		o.attempt, o.err = attempt, b.settle(l, c.kind, to, now, o.sender, o.err)
		select {
		case c.outcomes <- o:
		case <-c.over:
		}
	}(c.attempts)
}

// settle notes how an attempt has ended, and returns its error. An answer from the wrong server is one.
func (b *Board) settle(l *line, k kind, to raft.Server, began time.Time, sender raft.ServerID, err error) error {
	b.mu.Lock()
	now, moved := time.Now(), false
	l.running--
	if err == nil {
		err = raftfacts.CheckSender(l.home.ID, raft.RPCHeader{ID: []byte(sender)})
	}
	if err == nil || raftfacts.RefusedVersion(err) {
		if l.answer(k.lane, began, now) {
			l.announce()
		}
		moved = l.prove(to)
	} else {
		l.fail(k, began, now)
		b.missed(l, to, sender, now)
		b.knockIfDoubted(l)
	}
	b.mu.Unlock()
	if moved {
		b.cfg.Moved()
	}
	return err
}
