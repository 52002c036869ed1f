package heartbeat

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/election"
	"github.com/raftdynatune/raft-dynatune/internal/direct"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
	"github.com/raftdynatune/raft-dynatune/internal/work"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// A Node is one member's end of the heartbeat layer. Its methods are safe for
// concurrent use. Only Close and the two that take a context can block.
//
// It holds the socket, the clock and the lock. The packages under internal/ make the decisions.
type Node struct {
	cfg     Config
	self    wire.Self
	keys    wire.Keyring
	book    *lease.Book // has a lock of its own, which is taken after the node's
	resolve func(context.Context, Peer) (net.Addr, error)
	changed chan struct{}

	life   life
	socket socket
	clock  clock

	mu sync.Mutex // guards the rest, the socket's buffers and the clock's times

	closing bool
	mode    Mode
	timeout time.Duration
	tuner   *tuning.Tuner // the detector has it too; the leader only asks for its bounds
	membership

	term     uint64 // the highest known; falls only with Config.HostTerms
	hostTerm uint64 // the highest that the host is known to be in
	leader   string // of term; this node if it leads or has led it, and empty if none is known
	leading  bool
	hushed   bool
	lead     leadership
	// tolerance is the leader's own, or that of its latest heartbeat.
	tolerance tolerance

	detector        *detector.Detector
	probes          int // under way
	standing        election.Voter
	reporter        election.Reporter
	testimony       string      // of the last report
	disloyal        wake.Signal // wakes the votes that wait for the leader to go
	untuned         time.Time   // the end of the promises that were made before tuning
	early           bool        // as given to Start
	earlyOnceLifted bool
	counts          counts
	past            Hindsight // the parts that the detector does not keep
}

// life is a node's goroutines, and their end.
type life struct {
	*work.Group                // of those that wait for the socket, or the host's resolver or dialer
	workers     sync.WaitGroup // the others, for which Close waits without a limit
	closed      chan struct{}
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
	case cfg.AllowanceCeiling < 0:
		return nil, configError("AllowanceCeiling is %v; use a positive time, or 0 for none", cfg.AllowanceCeiling)
	case cfg.Rebalance < 0:
		return nil, configError("Rebalance is %v; use a positive time, or 0 for never", cfg.Rebalance)
	case cfg.Mode > Silent:
		return nil, configError("Mode is %d; use Active, Passive or Silent", cfg.Mode)
	}
	tuner, err := tuning.New(cfg.Tuning, cfg.Timeout)
	if err != nil {
		return nil, fmt.Errorf("%w: Tuning: %w", ErrConfig, err)
	}
	cfg.MaxAllowance = cmp.Or(cfg.MaxAllowance, cfg.Timeout/2)
	now := time.Now()
	n := &Node{
		cfg: cfg, self: wire.Self{ID: []byte(cfg.ID), Run: wire.Unique(), Epoch: now},
		book: cmp.Or(cfg.Lease, lease.NewBook(cfg.ID, cfg.Timeout)), changed: make(chan struct{}, 1),
		mode: cfg.Mode, timeout: cfg.Timeout, tuner: tuner, membership: membership{links: make(map[string]*link), quorum: 1},
	}
	n.resolve = cfg.Resolve
	if n.resolve == nil {
		n.resolve = NewResolver(cfg.Conn.LocalAddr())
	}
	if len(cfg.Keys) > 0 || !cfg.PeerKeys || cfg.InsecureNoKeys {
		if err := n.SetKeys(cfg.Keys); err != nil {
			return nil, err
		}
	}
	var settings detector.Settings
	if _, guarded := tuner.FirstInterval(0); guarded { // the other rules are baselines
		settings = detector.Settings{Probes: cfg.Dial != nil, Tolerance: cfg.PauseTolerance, Limit: cfg.MaxAllowance, Ceiling: cfg.AllowanceCeiling}
	}
	settings.Patient = cfg.Patient
	n.detector = detector.New(tuner, cfg.Timeout, settings, cfg.Mode == Active, now)
	n.counts.suspicions = make(map[Cause]uint64)
	n.life.Group, n.life.closed = work.New(), make(chan struct{})
	n.socket.outbox = make(chan packet, maxOutbox)
	n.clock = clock{timer: time.NewTimer(0), kicked: make(chan struct{}, 1), cpu: sched.Of(cfg.Conn)}
	if udp, ok := cfg.Conn.(*net.UDPConn); ok {
		n.socket.direct, n.clock.alarm = direct.NewSocket(udp), direct.NewAlarm()
	}
	n.life.Go(n.writeLoop)
	n.life.workers.Go(n.readLoop)
	n.life.workers.Go(n.timerLoop)
	if n.clock.alarm != nil {
		n.life.workers.Go(n.alarmLoop)
	}
	return n, nil
}

// Close stops the node and closes its socket. A leader first tells its
// followers to replace it. Close may be called more than once.
func (n *Node) Close() error {
	n.Resign(true)
	n.mu.Lock()
	again := n.closing
	if n.abdicated() {
		n.postReports(nil, time.Now())
	}
	n.closing, n.mode = true, Silent
	n.mu.Unlock()
	if again {
		<-n.life.closed // a mutex, as in sync.Once, would stop the clock of a test in virtual time
		return nil
	}
	defer close(n.life.closed)

	close(n.socket.outbox) // a silent node posts nothing
	select {
	case <-n.life.Done(): // the writer has sent the farewell
	case <-time.After(closeWait):
	}
	n.life.Stop()
	err := n.cfg.Conn.Close()
	n.life.workers.Wait()
	n.life.Wait(closeWait)
	return err
}

// closeWait is the moment that Close gives to what may be stuck outside the node.
const closeWait = 100 * time.Millisecond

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
	now := n.lock()
	defer n.mu.Unlock()
	if n.ownsBook() {
		n.book.SetTimeout(timeout)
	}
	n.timeout = timeout
	n.detector.Configure(timeout, now)
	n.kick()
}

// SetMode changes the mode, and starts tuning afresh.
func (n *Node) SetMode(mode Mode) {
	now := n.lock()
	defer n.mu.Unlock()
	if mode == n.mode || n.closing {
		return
	}
	n.mode = min(mode, Silent)
	n.detector.SetActive(n.mode == Active, now)
	n.tendNow()
	n.notify()
}

// Changed returns a channel that receives after the leader, the term or the
// suspicions have changed, or a peer has started. Changes coalesce, so it suits
// one reader, which then calls [Node.Suspicion].
func (n *Node) Changed() <-chan struct{} { return n.changed }

func (n *Node) notify() { wake.Poke(n.changed) }
func (n *Node) kick()   { wake.Poke(n.clock.kicked) }
