package dynatune

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// closeWait bounds how long Close waits for calls that the inner transport does
// not abort. It is above the 10 s time-out that most hosts give that transport.
const closeWait = 15 * time.Second

// Transport is a [raft.Transport] that sends heartbeats over UDP and everything
// else over the transport that it wraps. It does nothing of its own until it is
// given to [Watch]. Its methods are safe for concurrent use.
type Transport struct {
	inner raft.Transport
	cfg   Config // Raft points to a copy
	log   hclog.Logger
	layer *heartbeat.Node
	noUDP error // why there is no socket, if there is none

	inbox     *inbox
	successor *successor
	warmer    *warmer
	monitor   *monitor

	ctx       context.Context // ends when raft shuts down or the transport closes
	cancel    context.CancelFunc
	changed   chan struct{} // wakes the control loop
	workers   sync.WaitGroup
	spawnMu   sync.Mutex // orders workers.Go before workers.Wait
	closeOnce sync.Once

	// mu is taken before any other lock, and never held across a call that can
	// reach raft's observers.
	mu      sync.RWMutex
	watcher *Watcher // nil until Watch
	reign   *reign   // the latest term that this node has led
	servers []raft.Server
	wanted  Mode  // by the operator
	mode    Mode  // in force
	unfit   error // why this group is beyond the plugin's limits, if it is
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
	t := &Transport{inner: inner, cfg: cfg, log: cfg.logger(), changed: make(chan struct{}, 1), wanted: cfg.Mode, mode: ModeOff}
	t.inbox, t.successor, t.warmer, t.monitor = newInbox(t), &successor{t: t}, &warmer{t: t}, newMonitor(t)

	conn, err := listen(&cfg, inner.LocalAddr())
	if errors.Is(err, errNoAddress) {
		conn, t.noUDP = noSocket{}, err
	} else if err != nil {
		return nil, err
	}
	t.layer, err = heartbeat.New(heartbeat.Config{
		ID: string(conf.LocalID), Conn: conn, Keys: cfg.Keys, InsecureNoKeys: cfg.InsecureNoKeys,
		Timeout: conf.HeartbeatTimeout, Tuning: cfg.Tuning, Mode: heartbeat.Silent, HostTerms: true,
		Resolve: resolver(&cfg, inner, conn),
		Accept:  t.inbox.acceptsBeat, OnBeat: t.inbox.onBeat, OnAck: t.onAck, Testimony: t.successor.testimony,
	})
	if err != nil {
		if cfg.PacketConn == nil {
			_ = conn.Close()
		}
		return nil, fmt.Errorf("dynatune: %w", err)
	}
	t.cfg.Keys = nil
	if t.noUDP != nil {
		t.log.Info("running as stock raft", "reason", t.noUDP)
	} else if cfg.Mode == ModeOn {
		t.layer.AssumePromise()
	}

	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.spawn(t.inbox.pump)
	t.spawn(func() {
		// A node that raft removes shuts down without ever calling Close.
		<-t.ctx.Done()
		_ = t.layer.Close()
	})
	return t, nil
}

// Close stops the plugin, frees the UDP port and closes the inner transport.
// [raft.Raft.Shutdown] calls it; calling it earlier, later or again is safe.
func (t *Transport) Close() (err error) {
	t.closeOnce.Do(func() {
		t.stop()
		err = t.layer.Close()
		if inner, ok := t.inner.(raft.WithClose); ok {
			err = errors.Join(err, inner.Close())
		}
		done := make(chan struct{})
		go func() { t.workers.Wait(); close(done) }()
		select {
		case <-done:
		case <-time.After(closeWait):
		}
	})
	return err
}

// stop ends the plugin's work without waiting for it.
func (t *Transport) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.reign != nil {
		t.reign.end(errClosed, true)
	}
	t.spawnMu.Lock()
	defer t.spawnMu.Unlock()
	t.cancel()
}

// spawn runs f on a goroutine that Close waits for, unless the plugin has stopped.
func (t *Transport) spawn(f func()) bool {
	t.spawnMu.Lock()
	defer t.spawnMu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.workers.Go(f)
	return true
}

// SetKeys replaces [Config.Keys] while running. To rotate without losing a
// datagram, take three steps, each on all nodes before the next: add the new
// key last, move it first, drop the old one.
func (t *Transport) SetKeys(keys [][]byte) error {
	if err := t.layer.SetKeys(keys); err != nil {
		return fmt.Errorf("dynatune: %w", err)
	}
	return nil
}

// Inner returns the wrapped transport.
func (t *Transport) Inner() raft.Transport { return t.inner }

// Consumer implements [raft.Transport].
func (t *Transport) Consumer() <-chan raft.RPC { return t.inbox.mainLoop }

// SetHeartbeatHandler implements [raft.Transport].
func (t *Transport) SetHeartbeatHandler(handler func(raft.RPC)) {
	t.inbox.setFastPath(handler)
	if handler == nil {
		t.inner.SetHeartbeatHandler(nil)
		return
	}
	t.inner.SetHeartbeatHandler(t.inbox.route)
}

// LocalAddr implements [raft.Transport].
func (t *Transport) LocalAddr() raft.ServerAddress { return t.inner.LocalAddr() }

// EncodePeer implements [raft.Transport].
func (t *Transport) EncodePeer(id raft.ServerID, addr raft.ServerAddress) []byte {
	return t.inner.EncodePeer(id, addr)
}

// DecodePeer implements [raft.Transport].
func (t *Transport) DecodePeer(b []byte) raft.ServerAddress { return t.inner.DecodePeer(b) }

// AppendEntries implements [raft.Transport].
func (t *Transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	g := t.reignOf(args.Term)
	if g == nil {
		return t.inner.AppendEntries(id, target, args, resp)
	}
	if isHeartbeat(args) {
		if err := g.heartbeat(id, target, args, resp); err != nil {
			return err
		}
		return g.gate(id, heartbeatAnswer, &resp.Success, nil)
	}
	if err := g.sending(id); err != nil {
		return err
	}
	if err := t.inner.AppendEntries(id, target, args, resp); err != nil {
		return err
	}
	return g.appended(id, args, resp, nil)
}

// AppendEntriesPipeline implements [raft.Transport].
func (t *Transport) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := t.inner.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	return newPipeline(t, id, inner), nil
}

// InstallSnapshot implements [raft.Transport].
func (t *Transport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	if err := t.inner.InstallSnapshot(id, target, args, resp, data); err != nil {
		return err
	}
	if g := t.reignOf(args.Term); g != nil {
		g.answered(id, resp.Term)
		return g.gate(id, snapshotAnswer, &resp.Success, nil)
	}
	return nil
}

// RequestVote implements [raft.Transport].
func (t *Transport) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return t.successor.requestVote(id, target, args, resp)
}

// RequestPreVote implements [raft.WithPreVote]. If the inner transport has no
// pre-vote, it is granted unasked, so raft goes straight to the election as it
// would without the wrapper.
func (t *Transport) RequestPreVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	if inner, ok := t.inner.(raft.WithPreVote); ok {
		if err := inner.RequestPreVote(id, target, args, resp); err != nil || t.current().mode != ModeOn {
			return err
		}
		return checkSender(id, resp.RPCHeader)
	}
	*resp = raft.RequestPreVoteResponse{Term: args.Term, Granted: true}
	return nil
}

// TimeoutNow implements [raft.Transport]. Raft calls it to transfer leadership.
func (t *Transport) TimeoutNow(id raft.ServerID, target raft.ServerAddress, args *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	g := t.current().reign
	if g != nil {
		g.beginTransfer()
	}
	err := t.inner.TimeoutNow(id, target, args, resp)
	if g != nil && err != nil {
		g.transferFailed()
	}
	return err
}

// CloseStreams closes the inner transport's connections, as
// [raft.NetworkTransport.CloseStreams] does, if it has such a method.
func (t *Transport) CloseStreams() {
	if inner, ok := t.inner.(interface{ CloseStreams() }); ok {
		inner.CloseStreams()
		t.warmer.invalidate()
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

// isHeartbeat is the test that raft's NetworkTransport applies.
func isHeartbeat(req *raft.AppendEntriesRequest) bool {
	return req.Term != 0 && (req.Addr != nil || req.Leader != nil) && //nolint:staticcheck // old peers set only Leader
		req.PrevLogEntry == 0 && req.PrevLogTerm == 0 && len(req.Entries) == 0 && req.LeaderCommitIndex == 0
}

// header returns the header for what this node's own raft, or the plugin of a
// peer, reads. It lacks the address, for which the host's provider must be asked.
func (t *Transport) header() raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: t.cfg.Raft.ProtocolVersion, ID: []byte(t.cfg.Raft.LocalID)}
}

// leaderHeader returns what raft puts on its heartbeats. It runs the host's code,
// so it must not be called inside a call of the host's.
func (t *Transport) leaderHeader() raft.RPCHeader {
	header := t.header()
	header.Addr = t.inner.EncodePeer(t.cfg.Raft.LocalID, t.inner.LocalAddr())
	return header
}

// checkSender fails for an answer from another server than the one that was asked,
// which has taken its address. Raft would count it.
func checkSender(asked raft.ServerID, answer raft.RPCHeader) error {
	if len(answer.ID) > 0 && string(answer.ID) != string(asked) {
		return fmt.Errorf("dynatune: %q answers at the address of %q; remove the one from the group, or correct its address", answer.ID, asked)
	}
	return nil
}
