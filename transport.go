package dynatune

import (
	"errors"
	"fmt"
	"io"
	"net"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/drain"
	"github.com/raftdynatune/raft-dynatune/internal/forward"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/link"
	"github.com/raftdynatune/raft-dynatune/internal/observe"
	"github.com/raftdynatune/raft-dynatune/internal/office"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/reads"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// closeWait bounds how long Close waits for the plugin's goroutines. Unless the plugin is on,
// one may be in a call that the inner transport does not abort, and most hosts give that 10 s.
const closeWait = 15 * time.Second

// A door has the methods by which raft uses a transport. The guard implements them.
type door interface {
	raft.Transport
	raft.WithPreVote
}

// Transport is a [raft.Transport] that sends heartbeats over UDP and everything
// else over the transport that it wraps. It does nothing of its own until it is
// given to [Watch]. Its methods are safe for concurrent use.
//
// It is also a [raft.WithPreVote]. If the inner transport has no pre-vote, each is granted
// unasked, so raft goes straight to the election as it would without the wrapper.
type Transport struct {
	door

	inner raft.Transport
	cfg   Config // Raft points to a copy
	log   hclog.Logger
	// socketless says that the raft address is only a name. unsent is why the carrier
	// cannot stand in for the socket, if it cannot.
	socketless bool
	unsent     error
	// limitations are those of [Status].
	limitations []string

	// The parts. None of them holds the Transport.
	layer      *heartbeat.Node
	guard      *guard.Guard
	reader     *reads.Reader
	link       *link.Link
	office     *office.Office
	drainer    *drain.Drainer
	leaders    forward.Tracker
	journal    *observe.Journal
	conditions observe.Conditions

	work      *work.Group // stops when raft shuts down or the transport closes
	cpu       sched.CPU
	falsified chan error // tells the control loop of a fact about raft that has proved false
	closeOnce sync.Once

	// mu is taken before any other lock, and never held across a call that can
	// reach raft's observers.
	mu    sync.RWMutex
	state state
}

var (
	_ raft.LoopbackTransport = (*Transport)(nil)
	_ io.Closer              = (*Transport)(nil)
)

// NewTransport wraps inner. On success the Transport owns inner and closes it.
// On an error, which wraps [ErrConfig], it has opened and closed nothing of the
// caller's.
func NewTransport(inner raft.Transport, cfg Config) (*Transport, error) {
	if inner == nil {
		return nil, configError("the inner transport is nil; pass the one that raft uses today")
	}
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	conf := *cfg.Raft
	cfg.Raft, cfg.Labels = &conf, slices.Clone(cfg.Labels)
	t := &Transport{
		inner: inner, cfg: cfg, log: cfg.logger(), state: state{wanted: cfg.Mode, mode: ModeOff},
		work: work.New(), falsified: make(chan error, 1),
	}
	conn, err := listen(&cfg, inner.LocalAddr())
	if errors.Is(err, errNoAddress) {
		conn, t.socketless, t.unsent = noSocket{new(net.UDPConn)}, true, whyNoCarrier(&cfg, inner, err)
		t.cfg.DisableDial = cfg.Dial == nil // no kernel answers for a name
	} else if err != nil {
		return nil, err
	}
	if err := t.wire(conn); err != nil {
		if cfg.PacketConn == nil {
			_ = conn.Close()
		}
		return nil, fmt.Errorf("dynatune: %w", err)
	}
	t.cfg.Keys, t.limitations = nil, cfg.limitations(string(inner.LocalAddr()), t.socketless)
	if t.unsent != nil {
		t.log.Info("running as stock raft", "reason", t.unsent)
	}

	info, _ := debug.ReadBuildInfo()
	warnOfUntestedRaft(t.log, info)

	t.work.Go(func() {
		// A node that raft removes shuts down without ever calling Close.
		<-t.work.Done()
		_ = t.layer.Close()
	})
	return t, nil
}

// Close stops the plugin, frees the UDP port and closes the inner transport.
// [raft.Raft.Shutdown] calls it; calling it earlier, later or again is safe.
func (t *Transport) Close() (err error) {
	t.closeOnce.Do(func() {
		t.guard.Stop()
		err = t.layer.Close()
		t.link.Close()
		if inner, ok := t.inner.(raft.WithClose); ok {
			err = errors.Join(err, inner.Close())
		}
		t.work.Wait(closeWait)
	})
	return err
}

// SetKeys replaces [Config.Keys] while running. To rotate without losing a
// datagram, take three steps, each on all nodes before the next: add the new
// key last, move it first, drop the old one. A node that has agreed its keys
// so far accepts only these from then on, and it takes a restart to go back.
func (t *Transport) SetKeys(keys [][]byte) error {
	if err := t.layer.SetKeys(keys); err != nil {
		return fmt.Errorf("dynatune: %w", err)
	}
	return nil
}

// ForgetStalls makes the whole group unlearn its allowances. Call it on any one server once the
// cause of past stalls is gone. It does not block, and later stalls are learned as before.
//
// The other servers follow within a second or two. One that is cut off or has the plugin switched off
// follows when it is back. A server of the first two releases keeps its own allowances, but cannot pass
// them back. [Config.PauseTolerance] and the allowance on the carrier are not learned, and stay.
func (t *Transport) ForgetStalls() { t.layer.ForgetStalls() }

// IsPluginRequest reports whether req is a message from one plugin to another, which is no
// request of a leader's and never reaches raft. A host whose inner transport reads each
// request, say for the leader's commit index, should skip these and still pass them on.
func IsPluginRequest(req *raft.AppendEntriesRequest) bool {
	return raftfacts.IsParcel(req) || raftfacts.IsWarmUp(req)
}

// Inner returns the wrapped transport.
func (t *Transport) Inner() raft.Transport { return t.inner }

// AppendEntries implements [raft.Transport].
func (t *Transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	t.cpu.AwaitSimulatedResume()
	return t.guard.AppendEntries(id, target, args, resp)
}

// CloseStreams closes the inner transport's connections, as
// [raft.NetworkTransport.CloseStreams] does, if it has such a method.
func (t *Transport) CloseStreams() {
	if inner, ok := t.inner.(interface{ CloseStreams() }); ok {
		inner.CloseStreams()
		t.link.StreamsClosed()
	}
}

// Connect implements [raft.WithPeers], if the inner transport does. The peer's
// transport may be wrapped or not.
func (t *Transport) Connect(peer raft.ServerAddress, trans raft.Transport) {
	if wrapped, ok := trans.(*Transport); ok {
		trans = wrapped.inner // InmemTransport accepts only its own kind
	}
	if inner, ok := t.inner.(raft.WithPeers); ok {
		inner.Connect(peer, trans)
	}
}

// Disconnect implements [raft.WithPeers], if the inner transport does.
func (t *Transport) Disconnect(peer raft.ServerAddress) {
	if inner, ok := t.inner.(raft.WithPeers); ok {
		inner.Disconnect(peer)
	}
}

// DisconnectAll implements [raft.WithPeers], if the inner transport does.
func (t *Transport) DisconnectAll() {
	if inner, ok := t.inner.(raft.WithPeers); ok {
		inner.DisconnectAll()
	}
}
