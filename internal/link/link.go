// Package link decides where and when calls on the inner transport go, and makes each follow its peer.
// Raft knows a peer only as a run of failures: it backs off for up to 10 s, and waits out the
// transport's time-out on a connection that is long dead. The heartbeat layer knows at once when the
// peer is back. The link also agrees keys with the other plugins, and carries the datagrams that UDP does not.
//
// It only advises package guard, and never sees raft's requests or answers. It calls a member only at an
// address that is in the configuration, and bounds the plugin's own calls to each.
//
// Any goroutine may call anything.
package link

import (
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// A Link is one server's calls to all the others.
type Link struct {
	Courier
	// OnStale is told that the calls to a member that are on their way should be given up, unless
	// one is answered within the grace. It is set once, before the first call.
	OnStale func(id raft.ServerID, grace time.Duration)

	g   *guard.Guard
	cpu sched.CPU

	// seating is held while the layer is told where the members are. It is taken before mu.
	seating sync.Mutex

	mu      sync.Mutex
	servers []raft.Server
	lines   map[raft.ServerID]*line // this server's too, since its address may be another's by now
	unfit   error
	// releases counts those for the transfer that has ended by transferEnd at the latest.
	releases    int
	transferEnd time.Time
}

// A line is a peer, and what waits for news of it.
type line struct {
	peer
	seats
	news     wake.Signal
	holding  int       // appends of raft's that may wait for the peer
	released time.Time // those that began earlier must wait no longer
	// behind says that an append was held, so raft has yet to see how far the log has grown meanwhile.
	behind bool

	knocking bool
	term     uint64    // for whose end connections are kept warm
	cold     time.Time // since when the pool may be short of connections; zero if it is not
	warmed   time.Time // last, since the peer has returned
}

// New returns a link with no members. If agrees is set, it gives the layer a key for each peer.
func New(g *guard.Guard, cpu sched.CPU, agrees bool) (*Link, error) {
	b := &Link{g: g, cpu: cpu}
	return b, b.init(g.ID(), g.Layer, g.Ask, agrees)
}

// SetServers sets the membership, here and in the heartbeat layer.
func (b *Link) SetServers(servers []raft.Server) {
	b.mu.Lock()
	now, former := time.Now(), b.lines
	b.servers, b.lines = servers, make(map[raft.ServerID]*line, len(servers))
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
	b.mu.Unlock()
	b.seatPeers()
}

// seatPeers tells the layer and the courier at which address each member has last answered.
func (b *Link) seatPeers() {
	b.seating.Lock()
	defer b.seating.Unlock()
	var peers []heartbeat.Peer
	b.mu.Lock()
	for _, s := range b.servers {
		peers = append(peers, heartbeat.Peer{ID: string(s.ID), Addr: string(b.lines[s.ID].proven.Address), NonVoter: s.Suffrage != raft.Voter})
	}
	b.mu.Unlock()
	err := b.g.Layer.SetPeers(peers)
	if err == nil {
		b.setMembers(peers)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.unfit = err
}

// Unfit returns why the group is beyond the layer's limits, if it is.
func (b *Link) Unfit() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.unfit
}

// Seat implements [guard.Link].
func (b *Link) Seat(to raft.Server) raft.Server {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l := b.lines[to.ID]; l != nil {
		return l.lastSeen(to)
	}
	return to
}

// Pipeline implements [guard.Link]. It declines once after an append that was held: raft sends a
// backlog at full speed in single calls, but through a pipeline only one batch for each new write.
func (b *Link) Pipeline(to raft.ServerID) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l := b.lines[to]; l != nil && l.behind {
		l.behind = false
		return raft.ErrPipelineReplicationNotSupported
	}
	return nil
}

// Returned is for [heartbeat.Config.OnReturn].
func (b *Link) Returned(r heartbeat.Return) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now, l := time.Now(), b.lines[raft.ServerID(r.From)]
	if l == nil {
		return
	}
	l.returned(r.RTT, r.Restarted, now)
	l.warmed = time.Time{}
	l.news.Broadcast()
	b.knockIfDoubted(l)
}

// settle notes how an attempt has ended.
func (b *Link) settle(l *line, k kind, at raft.Server, began time.Time, err error) {
	b.mu.Lock()
	now, moved := time.Now(), false
	l.running--
	if err == nil || raftfacts.RefusedVersion(err) {
		if l.inDoubt() || l.unproven() {
			l.news.Broadcast()
		}
		if resumed := l.answer(k.lane, began, now); resumed {
			l.cold = instant.Max(now, l.warmed.Add(rewarmAfter))
			go b.OnStale(l.home.ID, l.grace())
		}
		moved = l.prove(at)
	} else {
		l.fail(k, began, now)
		b.missed(l, at, occupantIn(err), now)
		b.knockIfDoubted(l)
	}
	b.mu.Unlock()
	if moved {
		b.seatPeers()
	}
}

// occupantIn returns the server that has answered in another's place, if an error names one.
func occupantIn(err error) raft.ServerID {
	var stranger guard.Stranger
	errors.As(err, &stranger)
	return stranger.Answered
}

// missed notes that a call to a seat has failed, or was answered by another server. The lock is held.
func (b *Link) missed(asked *line, seat raft.Server, answerer raft.ServerID, now time.Time) {
	var occupant raft.Server
	if other := b.lines[answerer]; other != nil {
		occupant = other.home
		other.sight(seat, other.missing(now))
		other.news.Broadcast()
	}
	asked.miss(seat, occupant)
	asked.news.Broadcast()
}
