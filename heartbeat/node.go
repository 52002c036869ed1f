package heartbeat

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// A Node is one member's end of the heartbeat layer. Its methods are safe for
// concurrent use. Only Close and the two that take a context can block.
type Node struct {
	cfg     Config
	id      []byte
	udp     *net.UDPConn // cfg.Conn, if it is exactly that
	session uint64
	epoch   time.Time // timestamps on the wire count from here
	keys    wire.Keyring

	ctx       context.Context
	cancel    context.CancelFunc
	workers   sync.WaitGroup
	outsiders sync.WaitGroup // workers that wait for the socket or the host's resolver
	closed    chan struct{}
	posted    chan struct{}
	kicked    chan struct{}
	changed   chan struct{}

	seq   atomic.Uint64
	drops dropCounters

	mu       sync.Mutex
	closing  bool
	out      outbox
	mode     Mode
	timeout  time.Duration
	tuner    *tuning.Tuner
	links    map[string]*link
	members  []*link // the other members, sorted by ID
	voter    bool    // whether this node is a voter
	quorum   int
	nextTend time.Time
	wakeAt   time.Time // when the timer loop means to run next

	term     uint64 // the highest known; falls only with Config.HostTerms
	hostTerm uint64 // the highest that the host is known to be in
	leading  bool   // in term
	lead     leadership
	follow   following
	promise  ledger.Voter
	untuned  time.Time // the end of the promises made or assumed before tuning
	// released wakes those who wait for a promise or a leader to go.
	released   wake.Signal
	suspicions uint64
}

// New starts a node. It follows nobody until it hears a heartbeat or is told
// of a leader.
func New(cfg Config) (*Node, error) {
	cfg.Timeout = cmp.Or(cfg.Timeout, time.Second)
	switch {
	case cfg.ID == "" || len(cfg.ID) > MaxIDLength:
		return nil, configError("the node's ID has %d bytes; use 1 to %d", len(cfg.ID), MaxIDLength)
	case cfg.Conn == nil:
		return nil, configError("Conn is nil; pass a socket from net.ListenPacket")
	case cfg.Mode > Silent:
		return nil, configError("Mode is %d; use Active, Passive or Silent", cfg.Mode)
	}
	tuner, err := tuning.New(cfg.Tuning, cfg.Timeout)
	if err != nil {
		return nil, fmt.Errorf("%w: Tuning: %w", ErrConfig, err)
	}
	if cfg.Resolve == nil {
		cfg.Resolve = NewResolver(cfg.Conn.LocalAddr())
	}
	now := time.Now()
	n := &Node{
		cfg: cfg, id: []byte(cfg.ID), session: newSession(), epoch: now,
		kicked: make(chan struct{}, 1), changed: make(chan struct{}, 1),
		posted: make(chan struct{}, 1), closed: make(chan struct{}),
		mode: cfg.Mode, timeout: cfg.Timeout, tuner: tuner,
		links: make(map[string]*link), quorum: 1,
	}
	if err := n.SetKeys(cfg.Keys); err != nil {
		return nil, err
	}
	n.udp, _ = cfg.Conn.(*net.UDPConn)
	n.retune(now)
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.outsiders.Go(n.writeLoop)
	n.workers.Go(n.readLoop)
	n.workers.Go(n.timerLoop)
	return n, nil
}

func newSession() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // never fails
	return binary.BigEndian.Uint64(b[:]) | 1
}

// Close stops the node and closes its socket. A leader first tells its
// followers to replace it. Close may be called more than once.
func (n *Node) Close() error {
	n.Resign(true)
	n.mu.Lock()
	again := n.closing
	if n.follow.resigned {
		n.postReports(nil, time.Now())
	}
	n.closing, n.mode = true, Silent
	n.mu.Unlock()
	if again {
		<-n.closed
		return nil
	}
	defer close(n.closed)

	wake.Poke(n.posted)
	awaitBriefly(n.ctx.Done()) // the writer has sent the farewell
	n.cancel()
	err := n.cfg.Conn.Close()
	n.workers.Wait()
	done := make(chan struct{})
	go func() { n.outsiders.Wait(); close(done) }()
	awaitBriefly(done)
	return err
}

// awaitBriefly gives a moment to what may be stuck outside the node.
func awaitBriefly(done <-chan struct{}) {
	select {
	case <-done:
	case <-time.After(100 * time.Millisecond):
	}
}

// SetPeers sets the members of the group. The list includes this node, unless
// it is no member. After an error the node has no peers, since a quorum of a
// part of the group would mean nothing.
func (n *Node) SetPeers(peers []Peer) error {
	peers = slices.SortedFunc(slices.Values(peers), func(a, b Peer) int { return cmp.Compare(a.ID, b.ID) })
	err := checkPeers(peers)
	if err != nil {
		peers = nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	former := n.members
	for _, l := range former {
		l.member = false
	}
	n.members, n.voter = nil, false
	voters := 0
	for _, p := range peers {
		if !p.NonVoter {
			voters++
		}
		if p.ID == n.cfg.ID {
			n.voter = !p.NonVoter
			continue
		}
		l := n.links[p.ID]
		if l == nil {
			l = n.addLink(p.ID, now)
		}
		if l.Addr != p.Addr {
			l.resolved, l.answered, l.nextResolve = endpoint{}, time.Time{}, now
		}
		l.Peer, l.member = p, true
		n.members = append(n.members, l)
	}
	for _, l := range former {
		if !l.member {
			delete(n.links, l.ID)
		}
	}
	n.quorum, n.nextTend = voters/2+1, now
	if n.leading {
		n.enrol(now)
	}
	n.kick()
	n.notify()
	return err
}

func checkPeers(sorted []Peer) error {
	if len(sorted) > MaxPeers {
		return configError("the group has %d members; at most %d are supported", len(sorted), MaxPeers)
	}
	for i, p := range sorted {
		if p.ID == "" || len(p.ID) > MaxIDLength {
			return configError("the ID of the peer at %q has %d bytes; use 1 to %d", p.Addr, len(p.ID), MaxIDLength)
		}
		if i > 0 && p.ID == sorted[i-1].ID {
			return configError("two peers have the ID %q; give each its own", p.ID)
		}
	}
	return nil
}

func (n *Node) addLink(id string, now time.Time) *link {
	l := &link{Peer: Peer{ID: id}, heard: now}
	n.links[id] = l
	return l
}

// SetKeys replaces the keys. To rotate without losing a datagram, take three
// steps, each on all nodes before the next: add the new key last, move it
// first, drop the old one.
func (n *Node) SetKeys(keys [][]byte) error {
	if err := n.keys.Set(keys, n.cfg.InsecureNoKeys); err != nil {
		return configError("%v", err)
	}
	return nil
}

// SetTimeout changes the configured time-out. It ignores one that is not positive.
func (n *Node) SetTimeout(timeout time.Duration) {
	if timeout <= 0 {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.timeout = timeout
	n.tuner.SetTimeout(timeout)
	n.retune(time.Now())
	n.kick()
}

// SetMode changes the mode, and starts tuning afresh.
func (n *Node) SetMode(mode Mode) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if mode == n.mode || n.closing {
		return
	}
	now := time.Now()
	n.mode, n.nextTend = min(mode, Silent), now
	n.forget(now)
	n.kick()
	n.notify()
}

// Mark returns a mark that is greater than that of every heartbeat sent so far,
// and less than that of every later one.
func (n *Node) Mark() Mark { return Mark(n.seq.Add(1)) }

// Changed returns a channel that receives after the leader, the term or the
// suspicions have changed, or a peer has started. Changes coalesce, so it suits
// one reader, which then calls [Node.Suspicion].
func (n *Node) Changed() <-chan struct{} { return n.changed }

func (n *Node) notify() { wake.Poke(n.changed) }
func (n *Node) kick()   { wake.Poke(n.kicked) }

// wakeBy makes sure that the timer loop runs by the given time.
func (n *Node) wakeBy(t time.Time) {
	if t.Before(n.wakeAt) {
		// A time that has passed already must not look like oversleep.
		n.wakeAt = instant.Max(t, instant.Min(n.wakeAt, time.Now()))
		n.kick()
	}
}

func (n *Node) timerLoop() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	awaitCPU := sched.Of(n.cfg.Conn)
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-timer.C:
		case <-n.kicked:
		}
		awaitCPU()
		timer.Reset(time.Until(n.tick()))
	}
}

// tick does what is due, and returns when something next will be.
func (n *Node) tick() time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	n.excuseOversleep(now)

	if !now.Before(n.nextTend) {
		n.nextTend = now.Add(time.Hour)
		if n.mode != Silent {
			n.nextTend = n.tendLinks(now)
			n.follow.reach = n.reach(now)
		}
	}
	if n.leading {
		n.wakeAt = instant.Min(n.nextTend, n.paceBeats(now))
		return n.wakeAt
	}
	n.watch(now)
	if n.reportDue(now) {
		var testimony []byte
		if n.cfg.Testimony != nil {
			n.mu.Unlock()
			testimony = n.cfg.Testimony()
			n.mu.Lock()
		}
		n.postReports(testimony[:min(len(testimony), MaxPayload)], now)
	}
	n.wakeAt = n.nextWatch(now, n.releaseReports(now, n.nextTend))
	return n.wakeAt
}
