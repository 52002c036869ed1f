// Package calls owns every call on the inner transport, and makes each follow its peer.
// Raft knows a peer only as a run of failures: it backs off for up to 10 s, and waits out
// the transport's time-out on a connection that is long dead. The heartbeat layer knows
// at once when the peer is back.
//
// Invariants:
//   - Every answer that a caller gets is one that a peer gave to that caller's request.
//   - An attempt has its own copy of the request and response, so it may be left behind.
//   - A member is called only at an address that is in the configuration.
//   - Unless the plugin is on, raft's calls go straight to the inner transport.
//   - The plugin's own calls, and attempts that were left behind, are bounded for each peer.
//
// Any goroutine may call anything. No other lock is taken under the Board's.
package calls

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// Config is what a Board needs. Its functions are called with no lock held.
type Config struct {
	Inner raft.Transport
	Work  *work.Group
	CPU   sched.CPU
	// On reports whether the plugin is switched on.
	On func() bool
	// Knock returns an express request of no effect, for a peer that runs the plugin.
	Knock func() *raft.AppendEntriesRequest
	// Transferring reports whether this node's raft is handing over its leadership.
	Transferring func() bool
	// Moved is called when [Board.Seat] has changed for some member.
	Moved func()
	// Assented is called when a member has granted a vote, or stored an entry that is not committed.
	Assented func(raft.ServerID)
}

// A Board is one node's calls to all the others.
type Board struct {
	cfg Config

	mu    sync.Mutex
	lines map[raft.ServerID]*line // this node's too, since its address may be another's by now
}

// A line is a peer, and what waits for news of it.
type line struct {
	peer
	news        wake.Signal
	pipelines   []*Pipeline
	readdressed time.Time // when the configuration last changed its address
	// behind says that an append was held, so raft has yet to see how far the log has grown meanwhile.
	behind bool

	knocking   bool
	warmedTerm uint64 // 0 if the pool may be short of connections
	warmAgain  time.Time
}

// New returns a board with no members.
func New(cfg Config) *Board {
	b := &Board{cfg: cfg}
	// Raft's shutdown would wait for a send to an absent peer.
	context.AfterFunc(cfg.Work.Context(), func() {
		on := cfg.On()
		b.mu.Lock()
		defer b.mu.Unlock()
		for _, l := range b.lines {
			l.losePipelines(on)
		}
	})
	return b
}

// SetMembers sets the membership.
func (b *Board) SetMembers(servers []raft.Server) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now, former := time.Now(), b.lines
	b.lines = make(map[raft.ServerID]*line, len(servers))
	for _, s := range servers {
		l := former[s.ID]
		if l == nil {
			l = &line{peer: peer{server: s, seat: s}}
		} else if l.server.Address != s.Address {
			l.readdressed = now
			l.reseat(s, now)
		}
		l.server, b.lines[s.ID] = s, l
	}
	for id, l := range former {
		if host := b.lines[l.seat.ID]; b.lines[id] == nil {
			l.gone = true
			l.news.Broadcast()
		} else if host == nil || host.server.Address != l.seat.Address {
			l.reseat(l.server, now)
		}
	}
}

// Seat returns the member at whose configured address the given one is called.
func (b *Board) Seat(s raft.Server) raft.Server {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l := b.lines[s.ID]; l != nil && l.displaced() {
		return l.seat
	}
	return s
}

// Returned notes that the heartbeat layer hears a member after a silence, or hears a new run of it.
func (b *Board) Returned(id string, rtt time.Duration, restarted bool) {
	on := b.cfg.On()
	b.mu.Lock()
	defer b.mu.Unlock()
	now, l := time.Now(), b.lines[raft.ServerID(id)]
	if l == nil {
		return
	}
	l.returned(rtt, restarted, now)
	l.losePipelines(restarted && on)
	for _, other := range b.lines {
		other.excuse(now)
		other.news.Broadcast()
	}
	b.knockIfDoubted(l)
}

// line returns the line to a member, or nil if raft's calls to it go straight to the inner transport.
func (b *Board) line(id raft.ServerID) *line {
	if !b.cfg.On() {
		return nil
	}
	return b.member(id)
}

func (b *Board) member(id raft.ServerID) *line {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lines[id]
}

// where returns where a call goes that raft addressed at the given time. The lock is held.
func (l *line) where(target raft.ServerAddress, addressed time.Time) raft.Server {
	if l.displaced() || l.readdressed.After(addressed) {
		return l.seat
	}
	return raft.Server{ID: l.server.ID, Address: target}
}

func (l *line) losePipelines(dead bool) {
	for _, p := range l.pipelines {
		if dead {
			p.lose()
		}
	}
}

// announce tells whatever waits that the peer has resumed.
func (l *line) announce() {
	l.warmedTerm = 0
	l.news.Broadcast()
	for _, p := range l.pipelines {
		p.suspect()
	}
}

// found notes that a call to a seat was answered by another server than the one that was
// asked, and reports whether seats have changed. If that server is a member, the two trade
// seats, which sorts out any shuffle in as many steps as there are members. The lock is held.
func (b *Board) found(asked *line, seat raft.Server, answerer raft.ServerID, now time.Time) bool {
	other := b.lines[answerer]
	if other == nil || other == asked || asked.gone || asked.seat.Address != seat.Address || other.settled(now) {
		return false
	}
	mine, theirs := asked.seat, other.seat
	other.reseat(mine, now)
	asked.reseat(theirs, now)
	return true
}

// reseat has all calls to l made again, at another address. The lock is held.
func (l *line) reseat(seat raft.Server, now time.Time) {
	l.seat, l.restarted = seat, now
	l.resume(now)
	l.announce()
}
