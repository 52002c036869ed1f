// Package paxos is a key-value map replicated by Multi-Paxos. Package heartbeat
// tells it when a leader has failed, and who should try to succeed it.
//
// Membership is fixed and the log is never compacted. With its sockets, dialer
// and store supplied, a [Replica] runs inside testing/synctest.
package paxos

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// Config configures a [Replica]. The fields down to Store are required.
type Config struct {
	// ID is this replica's index in Peers.
	ID int
	// Peers is the host:port of every replica, for both TCP and UDP. All
	// replicas must list them in the same order.
	Peers []string
	// Listener takes consensus messages and PacketConn heartbeats. Once Start
	// has succeeded, the replica closes them.
	Listener   net.Listener
	PacketConn net.PacketConn
	// Keys authenticate the heartbeats; see [heartbeat.Config].
	Keys [][]byte
	// Store keeps the acceptor's state. The replica does not close it.
	Store Store

	// Dial opens a connection to a peer. The default is TCP. It also probes a leader
	// whose heartbeat is overdue: an error that wraps ECONNREFUSED says that it is dead.
	Dial func(addr string, timeout time.Duration) (net.Conn, error)
	// Timeout is Et until a path is tuned, and its ceiling. Retries are timed
	// by it too. Default 1 s, and at least 10 ms.
	Timeout time.Duration
	// Tuning selects the rule for Et and h. The zero value is the default rule.
	Tuning tuning.Config
	// Rebalance makes a leader hand over once the first in line has, for this long, been
	// placed to commit in half the time and 10 ms sooner. The default is never.
	Rebalance time.Duration
	// Logger is told of view changes and of faulty peers. The default is silent.
	Logger *slog.Logger

	// The callbacks are optional. They run on the replica's one goroutine, so
	// they must return soon, and may call no method but Status.

	// OnSuspect is called when this replica begins to suspect a view's leader.
	OnSuspect func(view uint64)
	// OnView is called when it has joined a later view.
	OnView func(view uint64)
	// OnElected is called when it has finished the Prepare round of its view.
	OnElected func(view uint64)
	// OnDecide is called for each decided slot in order, from slot 0 in each
	// run. The value is empty for a no-op, and must not be changed.
	OnDecide func(slot uint64, value []byte)
}

const minTimeout = 10 * time.Millisecond

// dial connects to a peer. A supplied Dial gets what is left until ctx's deadline.
func (c *Config) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	if c.Dial == nil {
		return new(net.Dialer).DialContext(ctx, network, addr)
	}
	timeout := c.Timeout
	if deadline, ok := ctx.Deadline(); ok {
		timeout = max(time.Until(deadline), 1) // 0 would mean no limit
	}
	return c.Dial(addr, timeout)
}

func (c *Config) validate() error {
	switch {
	case c.Listener == nil || c.PacketConn == nil || c.Store == nil:
		return errors.New("one of Listener, PacketConn and Store is nil; all are required")
	case c.Timeout < minTimeout:
		return fmt.Errorf("the time-out is %v; it must be at least %v", c.Timeout, minTimeout)
	}
	return CheckPeers(c.ID, c.Peers)
}

// CheckPeers returns the error that [Start] would for this ID and these peers.
// A program calls it before it creates a store for them.
func CheckPeers(id int, peers []string) error {
	switch {
	case len(peers) == 0 || len(peers) > heartbeat.MaxPeers:
		return fmt.Errorf("there are %d peers; list 1 to %d, this replica among them", len(peers), heartbeat.MaxPeers)
	case id < 0 || id >= len(peers):
		return fmt.Errorf("the ID is %d; with %d peers it must be from 0 to %d", id, len(peers), len(peers)-1)
	}
	for i, addr := range peers {
		host, port, _ := net.SplitHostPort(addr)
		if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || host == "" {
			return fmt.Errorf("the address of peer %d is %q; want host:port, with a port from 1 to 65535", i, addr)
		}
		if first := slices.Index(peers, addr); first < i {
			return fmt.Errorf("peers %d and %d have the same address, %q", first, i, addr)
		}
	}
	return nil
}
