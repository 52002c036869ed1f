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
	"sync/atomic"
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
	// releases counts those for the transfer that has ended by transferEnd at the latest.
	releases    int
	transferEnd time.Time
}

// A line is a peer, and what waits for news of it.
type line struct {
	peer
	seats
	news      wake.Signal
	pipelines []*Pipeline
	holding   int       // appends and snapshots of raft's that may wait for the peer
	released  time.Time // those that began earlier must wait no longer
	// behind says that an append was held, so raft has yet to see how far the log has grown meanwhile.
	behind bool

	asking   atomic.Int32 // calls of Ask in flight
	knocking bool
	term     uint64    // for whose end connections are kept warm
	cold     time.Time // since when the pool may be short of connections; zero if it is not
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
			l = new(line)
		} else if l.home.Address != s.Address {
			l.readdressed = now
		}
		b.lines[s.ID] = l
		l.configure(s, servers)
	}
	for id, l := range former {
		l.gone = b.lines[id] == nil
		l.news.Broadcast()
	}
}

// Seat returns the member at whose configured address the given one has last answered.
func (b *Board) Seat(s raft.Server) raft.Server {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l := b.lines[s.ID]; l != nil && l.proven.ID != s.ID {
		return l.proven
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

func (l *line) losePipelines(dead bool) {
	for _, p := range l.pipelines {
		if dead {
			p.lose()
		}
	}
}

// announce tells whatever waits that the peer has resumed.
func (l *line) announce() {
	l.term = 0
	l.news.Broadcast()
	for _, p := range l.pipelines {
		p.suspect()
	}
}

// missed notes that a call to a seat has failed, or was answered by another server. The lock is held.
func (b *Board) missed(asked *line, seat raft.Server, answerer raft.ServerID, now time.Time) {
	var occupant raft.Server
	if other := b.lines[answerer]; other != nil && other != asked {
		occupant = other.home
		other.sight(seat, other.missing(now))
		other.news.Broadcast()
	}
	asked.miss(seat, occupant)
	asked.news.Broadcast()
}
