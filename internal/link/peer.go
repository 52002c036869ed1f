package link

import (
	"cmp"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// A new connection and a call on it take this many round trips, with TLS.
	callTrips = 4
	// callSlack covers the scheduling of a call at both ends.
	callSlack = 20 * time.Millisecond
	// lateness is how much longer a prompt call may take before its connection is doubted.
	// It outlasts one retransmission by TCP, and most spells on a starved machine.
	lateness = 250 * time.Millisecond
	// PerByte allows a large request a link of 100 kB/s, so that it is not sent twice for being slow.
	PerByte = 10 * time.Microsecond

	// The back-off is as long as the trouble has lasted, within these bounds. The pace
	// can be slow because a peer that returns is heard, and ends the wait.
	shortestWait = 10 * time.Millisecond
	longestWait  = time.Minute

	// maxRunning bounds the calls that the inner transport has yet to end, given up or not.
	// Beyond it, only raft's first attempts are made.
	maxRunning = 64
)

// A lane is a way in which the peer serves calls. A peer with a hung disk answers on the one,
// and keeps a connection for every call on the other, even after that call has timed out here.
type lane uint8

const (
	express lane = iota // answered by the transport's fast path
	queued              // waits behind whatever waits for raft's main loop
	lanes
)

// budgets bound the plugin's own calls in flight. A stream that loses segments needs many express calls.
var budgets = [lanes]int{express: 12, queued: 1}

// A backoff spaces the attempts after a failure. The zero value is ready, and imposes no wait.
type backoff struct{ since, next time.Time }

// fail notes that an attempt which began at the given time has got nowhere.
func (b *backoff) fail(began, now time.Time) {
	b.since = cmp.Or(b.since, began)
	b.next = now.Add(min(max(now.Sub(b.since), shortestWait), longestWait))
}

func (b *backoff) failing() bool { return !b.since.IsZero() }

// A peer is what is known of the calls to one member. It is told the time, and does no I/O.
//
// A peer is absent, or present and answering, or present and in doubt. Doubt begins with
// any sign that its connections may be dead. It ends when a later call is answered, and the
// peer has then resumed. A pool dials only when it is empty, so that answer also shows
// that no dead connection is left for the next call.
type peer struct {
	gone bool // from the membership

	present bool // the heartbeat layer hears it
	rtt     time.Duration
	// took is how long the latest express call did. It shows a full link sooner than the mean round trip.
	took time.Duration

	asked     time.Time // the latest question, which is answered or else casts doubt
	answered  time.Time
	doubted   time.Time // zero unless it is in doubt
	resumed   time.Time
	back      time.Time // when it last returned
	restarted time.Time

	// running counts the attempts that the inner transport has yet to end. Its peak bounds the pool.
	running, peak int
	own           [lanes]int
	expressSent   time.Time
	// retries spaces every attempt that is not raft's first, while calls fail. clog spaces the
	// plugin's queued calls as well, and only an answer to such a call ends it.
	retries, clog backoff
}

// grace is how long a call takes if nothing is wrong.
func (p *peer) grace() time.Duration { return max(callTrips*p.rtt, 2*p.took) + callSlack }

// overdue is how long a prompt call may take before the peer is doubted.
func (p *peer) overdue() time.Duration { return p.grace() + lateness }

func (p *peer) inDoubt() bool { return !p.doubted.IsZero() }

// unproven reports whether the next call may meet a dead connection. A new leader learns that from its request for a vote.
func (p *peer) unproven() bool {
	return p.retries.failing() || p.answered.Before(instant.Max(p.doubted, p.asked))
}

func (p *peer) doubt(now time.Time) { p.doubted = cmp.Or(p.doubted, now) }

// missing reports whether the peer's calls fail, or have long had no answer.
func (p *peer) missing(now time.Time) bool {
	return p.retries.failing() || p.inDoubt() && now.Sub(p.doubted) > p.grace()
}

// returned notes that the peer is heard after a silence, or as a new run.
func (p *peer) returned(rtt time.Duration, restarted bool, now time.Time) {
	p.present, p.rtt = true, cmp.Or(rtt, p.rtt)
	if !restarted && now.Sub(p.back) < p.overdue() {
		return // a new run is heard first, and answers a round trip later
	}
	p.back, p.took, p.retries, p.clog = now, 0, backoff{}, backoff{}
	if p.peak > 0 { // else there is no connection to doubt
		p.doubted = now
	}
	if restarted {
		p.restarted = now
	}
}

// start notes an attempt. While calls fail, it uses up the turn of every other that could have been made.
func (p *peer) start(l lane, now time.Time) {
	p.running++
	p.peak = max(p.peak, p.running)
	if l == express {
		p.expressSent = now
	}
	if p.retries.failing() {
		p.retries.fail(now, now)
	}
}

// answer notes the answer to an attempt that began at the given time, and reports whether the peer has resumed.
func (p *peer) answer(l lane, began, now time.Time) bool {
	p.answered, p.retries = now, backoff{}
	if l == express {
		p.took = now.Sub(began)
	} else {
		p.clog = backoff{}
	}
	if !p.inDoubt() || began.Before(p.doubted) {
		return false
	}
	p.doubted, p.resumed = time.Time{}, now
	return true
}

// fail notes that an attempt has failed. If the peer has answered others meanwhile, the fault is that call's.
func (p *peer) fail(k kind, began, now time.Time) {
	if p.stale(began) {
		return
	}
	if k.own && k.lane == queued {
		p.clog.fail(began, now)
	}
	if !p.answered.After(began) {
		p.doubt(now)
		p.retries.fail(began, now)
	}
}

// knocks returns how many knocks begin a doubt: one for each connection that may be left in the
// pool, and one that dials.
func (p *peer) knocks() int { return max(min(p.peak, warmConnections)-p.running, 0) + 1 }

// nextKnock returns when a doubt calls for one more. Any express call serves as a knock.
func (p *peer) nextKnock() time.Time {
	wait := min(max(p.expressSent.Sub(p.doubted), p.grace()), longestWait)
	return instant.Max(p.expressSent.Add(wait), p.retries.next)
}

// stale reports whether a call that began at the given time may be on a dead connection.
func (p *peer) stale(began time.Time) bool { return began.Before(p.resumed) }

// lostAt returns when a stale call of so many bytes is given up. A peer that was only paused answers by then.
func (p *peer) lostAt(began time.Time, size int64) time.Time {
	if began.Before(p.restarted) {
		return p.resumed
	}
	return p.resumed.Add(p.grace() + time.Duration(size)*PerByte)
}

// admits reports whether the plugin may make a call of its own.
func (p *peer) admits(l lane, now time.Time) bool {
	return p.own[l] < budgets[l] && p.running < maxRunning && !now.Before(p.retries.next) && (l == express || !now.Before(p.clog.next))
}
