package heartbeat

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/direct"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// A Node is one member's end of the heartbeat layer. Its methods are safe for
// concurrent use. Only Close and the two that take a context can block.
type Node struct {
	cfg      Config
	id       []byte
	priority []byte       // the payload of its acks
	udp      *net.UDPConn // cfg.Conn, if it is exactly that
	// direct is the same socket, and alarm a timer, where the system has such; else nil.
	direct  *direct.Socket
	alarm   *direct.Alarm
	session uint64
	epoch   time.Time // timestamps on the wire count from here
	keys    wire.Keyring

	ctx       context.Context
	cancel    context.CancelFunc
	workers   sync.WaitGroup
	outsiders sync.WaitGroup // workers that wait for the socket, or the host's resolver or dialer
	closed    chan struct{}
	posted    chan struct{}
	kicked    chan struct{}
	changed   chan struct{}

	seq   atomic.Uint64
	drops dropCounters

	mu       sync.Mutex
	closing  bool
	out      outbox
	timer    *time.Timer // the timer loop's
	mode     Mode
	timeout  time.Duration
	tuner    *tuning.Tuner // the detector feeds it; the leader only asks for its bounds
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
	failure  failure
	detector *detector.Detector
	promise  ledger.Voter
	untuned  time.Time // the end of the promises made or assumed before tuning
	// released wakes those who wait for a promise or a leader to go.
	released   wake.Signal
	probes     int               // under way
	targets    map[string]target // by the ID of a member
	lastCause  Cause
	suspicions [detector.Causes]uint64
	// accounted is a term for which no transfer is counted: one has been, or this node led the term before.
	accounted uint64
	// needless counts terms that this node has won from a leader that came back, and
	// needlessTerm is one that it may yet win so.
	needless, needlessTerm uint64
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
	case cfg.PauseTolerance < 0 || cfg.PauseTolerance > max(cfg.Timeout, 0):
		return nil, configError("PauseTolerance is %v; use 0 to the configured time-out (%v)", cfg.PauseTolerance, cfg.Timeout)
	case cfg.MaxAllowance < 0 || cfg.MaxAllowance > max(cfg.Timeout, 0):
		return nil, configError("MaxAllowance is %v; use 0 to the configured time-out (%v)", cfg.MaxAllowance, cfg.Timeout)
	case cfg.Mode > Silent:
		return nil, configError("Mode is %d; use Active, Passive or Silent", cfg.Mode)
	}
	tuner, err := tuning.New(cfg.Tuning, cfg.Timeout)
	if err != nil {
		return nil, fmt.Errorf("%w: Tuning: %w", ErrConfig, err)
	}
	if cfg.Resolve == nil {
		cfg.Resolve = withProbes(NewResolver(cfg.Conn.LocalAddr()), cfg.Dial)
	}
	now := time.Now()
	n := &Node{
		cfg: cfg, id: []byte(cfg.ID), session: newSession(), epoch: now,
		kicked: make(chan struct{}, 1), changed: make(chan struct{}, 1),
		posted: make(chan struct{}, 1), closed: make(chan struct{}),
		mode: cfg.Mode, timeout: cfg.Timeout, tuner: tuner,
		links: make(map[string]*link), targets: make(map[string]target), quorum: 1,
	}
	if len(cfg.Keys) > 0 || !cfg.PeerKeys || cfg.InsecureNoKeys {
		if err := n.SetKeys(cfg.Keys); err != nil {
			return nil, err
		}
	}
	if cfg.Priority != 0 {
		n.priority = binary.AppendVarint(nil, int64(cfg.Priority))
	}
	if n.udp, _ = cfg.Conn.(*net.UDPConn); n.udp != nil {
		n.direct, n.alarm = direct.NewSocket(n.udp), direct.NewAlarm()
	}
	var settings detector.Settings
	if _, guarded := tuner.FirstInterval(0); guarded { // the other rules are baselines
		settings = detector.Settings{Probes: cfg.Dial != nil, Tolerance: cfg.PauseTolerance, Limit: cmp.Or(cfg.MaxAllowance, cfg.Timeout/2)}
	}
	n.detector = detector.New(tuner, cfg.Timeout, settings, cfg.Mode == Active, now)
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.timer = time.NewTimer(0)
	n.outsiders.Go(n.writeLoop)
	n.workers.Go(n.readLoop)
	n.workers.Go(n.timerLoop)
	if n.alarm != nil {
		n.workers.Go(n.alarmLoop)
	}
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
	if n.detector.Abdicated() {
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
	n.detector.SetTimeout(timeout, time.Now())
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
	n.detector.SetActive(n.mode == Active, now)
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
