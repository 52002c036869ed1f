package link

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/refusal"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

var (
	errLost    = errors.New("dynatune: the call was given up, since its connection is dead")
	errNotSent = errors.New("dynatune: the peer has left too many calls unanswered")
)

// A restart leaves a dead connection in each slot of the pool, and hosts keep up to five.
const poolAttempts = 6

// A kind says how hard a call tries.
type kind struct {
	lane lane
	// own marks a call of the plugin's, which is given up when it is lost. One that is
	// budgeted is also refused while the peer has too many, or its back-off is not over.
	own, budgeted bool
	// once marks a call that cannot be repeated. Its answer names no sender, so it takes no part in a search.
	once bool
	// late is how far beyond its grace the call may run before it casts doubt on the peer.
	// It is 0 for a call that may take any time.
	late time.Duration
	// persists marks a call that is repeated at once while it may have met a dead connection.
	persists bool
	// holds marks a call that waits for an absent peer, so that raft never starts its long back-off.
	holds bool
	// alone marks a call of which no two attempts may be on their way, as in stock raft. An attempt that met
	// a dead connection could not be replaced, so none is made until the peer has shown that its connections live.
	alone bool
}

var kinds = [...]kind{
	guard.Append:     {lane: queued, persists: true, holds: true},
	guard.AppendOnce: {lane: queued, persists: true, holds: true, alone: true},
	guard.Question:   {lane: queued, late: lateness, persists: true},
	guard.Heartbeat:  {lane: express, late: lateness}, // it fails if the peer is absent, as hosts expect
	guard.Transfer:   {lane: queued, once: true},      // a late copy would depose the next leader
	guard.Greeting:   {lane: queued, own: true, budgeted: true},
	guard.Express:    {lane: express, own: true, budgeted: true, late: lateness},
	guard.Knock:      {lane: express, own: true, late: knockLateness},
}

// An outcome is the end of one attempt.
type outcome struct {
	attempt int
	err     error
}

// A call is one request, and the attempts to get it answered. It belongs to the caller's goroutine.
type call struct {
	guard.Call
	kind

	link     *Link
	line     *line
	outcomes chan outcome
	over     chan struct{}
	began    time.Time
	parting  bool // it began after the plugin had stopped, as a farewell does

	attempts int
	sent     time.Time // the latest attempt
	wasLate  bool      // the latest attempt has cast doubt on the peer
	tried    []raft.ServerAddress
	failure  error // nil while the latest attempt is on its way
	retries  int   // how many more failures are followed by an attempt at once
}

// Carry implements [guard.Link]. Its error is that of the last attempt.
func (b *Link) Carry(request guard.Call) error {
	b.mu.Lock()
	c := &call{Call: request, kind: kinds[request.Kind], link: b, line: b.lines[request.To.ID], began: time.Now(), failure: errNotSent, parting: b.g.Work.Stopped()}
	if c.line == nil {
		b.mu.Unlock()
		if c.own {
			return errNotSent
		}
		return c.Attempt(c.To)
	}
	defer b.mu.Unlock()
	if c.budgeted && !c.line.admits(c.lane, c.began) {
		return errNotSent
	}
	c.count(1)
	defer c.count(-1)
	return c.run()
}

func (c *call) count(n int) {
	if c.budgeted {
		c.line.own[c.lane] += n
	}
	if c.holds {
		c.line.holding += n
		c.line.behind = c.line.behind || c.attempts > 1
	}
}

// run is called with the lock held, as is all below. It gives the lock up while it waits.
func (c *call) run() error {
	c.outcomes, c.over = make(chan outcome), make(chan struct{})
	defer close(c.over)
	if c.persists && (c.line.present || !c.line.inDoubt()) {
		c.retries = poolAttempts - 1
	}

	var limit <-chan time.Time
	if c.Kind == guard.Transfer { // raft refuses writes until the call returns, even past its own limit
		limit = time.After(c.link.g.View().Timeouts.Election)
	}
	for closing := c.link.g.Work.Done(); ; {
		next, err := c.step(time.Now())
		if err != nil {
			return err
		}
		var moot <-chan struct{}
		if c.failure != nil {
			moot = c.Moot
		}
		news, over := c.line.news.Wait(), false
		c.link.mu.Unlock()
		select {
		case o := <-c.outcomes:
			over = o.err == nil
			if over || o.attempt == c.attempts {
				c.failure = o.err
			}
		case <-moot:
			over = true
		case <-limit:
			over, c.failure = true, errLost
		case <-closing:
			closing = nil
		case <-wake.At(next):
		case <-news:
		}
		c.link.mu.Lock()
		if over {
			return c.failure
		}
	}
}

// step acts on what is known now. It returns when to look again, or the error that ends the call.
func (c *call) step(now time.Time) (next time.Time, err error) {
	l, stopped := c.line, c.link.g.Work.Stopped()
	pinned := c.alone && c.failure == nil
	repeatable := !c.own && !c.once && !pinned && !stopped && !l.gone && l.running < maxRunning
	switch {
	case c.holds && !pinned && c.began.Before(l.released):
		return now, cmp.Or(c.failure, errLost)
	case c.attempts == 0 || repeatable && !slices.Contains(c.tried, c.where().Address):
		c.attempt(now)
	case c.failure != nil:
		at, ok := c.retryAt(now)
		if !ok || !repeatable {
			return now, c.failure
		}
		if now.Before(at) {
			return at, nil
		}
		c.attempt(now)
	}
	switch {
	case stopped:
		return c.windDown(now)
	case l.stale(c.sent):
		return c.replace(repeatable, now)
	}
	return c.watch(now), nil
}

// windDown gives raft's last calls the time that a live peer needs, since raft logs a call that fails. So it does a farewell.
func (c *call) windDown(now time.Time) (time.Time, error) {
	overdue, wanted := c.sent.Add(c.line.overdue()), !c.own || c.parting
	if !wanted || c.line.inDoubt() || !now.Before(overdue) {
		return now, guard.ErrClosed
	}
	return overdue, nil
}

// replace handles an attempt that may be on a dead connection, since the peer has resumed after it began.
func (c *call) replace(repeatable bool, now time.Time) (time.Time, error) {
	lost := c.line.lostAt(c.sent, c.Size)
	if c.wasLate {
		lost = c.line.resumed // a later call has overtaken it
	}
	switch {
	case now.Before(lost):
		return lost, nil
	case c.own:
		return now, errLost
	case repeatable:
		c.attempt(now)
	}
	return time.Time{}, nil
}

// watch casts doubt on the peer once a first attempt is late, and returns when that will be.
func (c *call) watch(now time.Time) time.Time {
	doubtful := c.sent.Add(c.line.grace() + c.late)
	switch {
	case c.late == 0 || c.wasLate || c.attempts > 1:
	case now.Before(doubtful):
		return doubtful
	default:
		c.wasLate = true
		c.line.doubt(now)
		c.line.trySighted()
		c.link.knockIfDoubted(c.line)
		if c.Kind == guard.Question && !c.line.present { // on the carrier, dead connections also keep a peer from being heard
			c.link.knock(c.line, c.line.knocks(), now)
		}
		return now
	}
	return time.Time{}
}

// retryAt returns when the attempt that has failed is followed by another, if it is.
func (c *call) retryAt(now time.Time) (at time.Time, ok bool) {
	l := c.line
	switch {
	case l.stale(c.sent):
		return now, true
	case !c.holds && raftfacts.RefusedVersion(c.failure): // the peer has answered
		return now, false
	case c.retries > 0 && c.metClosedConnection(now):
		c.retries--
		return now, true
	case !c.holds || l.answered.After(c.began): // a peer that answers other calls is not absent, so the fault is for raft to see
		return now, false
	}
	c.retries = 0
	return instant.Max(l.retries.next, c.sent.Add(shortestWait)), true
}

// metClosedConnection reports whether the attempt has failed at once, as on a pooled connection that the peer has closed.
// A refusal, or another server's answer, has come over a new connection, so the pool is empty.
func (c *call) metClosedConnection(now time.Time) bool {
	return occupantIn(c.failure) == "" && !refusal.In(c.failure) && now.Sub(c.sent) < c.line.grace()
}

func (c *call) where() raft.Server {
	if c.once {
		return c.line.lastSeen(c.To)
	}
	return c.line.where(c.To.Address, c.began)
}

// attempt sends the request once more. Earlier attempts go on, and may still be answered first.
func (c *call) attempt(now time.Time) {
	if mayHang := c.line.unproven() && !c.metClosedConnection(now); c.alone && mayHang && !c.line.gone {
		c.line.behind = true
		c.link.knockIfDoubted(c.line)
		return
	}
	if c.Kind == guard.Question && c.attempts == 0 {
		c.line.asked = now
	}
	at := c.where()
	c.attempts, c.sent, c.wasLate, c.failure = c.attempts+1, now, false, nil
	if !slices.Contains(c.tried, at.Address) {
		c.tried = append(c.tried, at.Address)
	}
	if !c.once {
		c.line.start(c.lane, now)
	}
	// Nothing waits for this goroutine, since the inner transport may not end a call when it closes.
	go func(attempt int) {
		err := c.Attempt(at)
		if !c.once {
			c.link.settle(c.line, c.kind, at, now, err)
		}
		select {
		case c.outcomes <- outcome{attempt, err}:
		case <-c.over:
		}
	}(c.attempts)
}
