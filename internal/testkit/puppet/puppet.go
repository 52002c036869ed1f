// Package puppet has stand-ins for what a guard is built on, for the tests of a single part.
package puppet

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A Raft stays in the state that a test gives it, and has never heard of a leader.
type Raft struct {
	raftfacts.Engine
	Role    raft.RaftState
	Term    uint64
	Members []raft.Server
}

// State returns Role.
func (r *Raft) State() raft.RaftState { return r.Role }

// CurrentTerm returns Term.
func (r *Raft) CurrentTerm() uint64 { return r.Term }

// LastIndex returns that of a bootstrap's configuration.
func (r *Raft) LastIndex() uint64 { return 1 }

// CommitIndex returns the same.
func (r *Raft) CommitIndex() uint64 { return 1 }

// LeaderWithID returns none.
func (r *Raft) LeaderWithID() (raft.ServerAddress, raft.ServerID) { return "", "" }

// LastContact returns the zero time.
func (r *Raft) LastContact() time.Time { return time.Time{} }

// ReloadableConfig returns raft's default time-out.
func (r *Raft) ReloadableConfig() raft.ReloadableConfig {
	return raft.ReloadableConfig{HeartbeatTimeout: time.Second}
}

// GetConfiguration returns Members.
func (r *Raft) GetConfiguration() raft.ConfigurationFuture { return members{servers: r.Members} }

type members struct {
	raft.IndexFuture
	servers []raft.Server
}

func (m members) Configuration() raft.Configuration { return raft.Configuration{Servers: m.servers} }

// Layer returns a heartbeat layer that reaches nobody, and closes when the test ends. It keeps
// a book of its own, so it knows nothing of the promises in a guard's.
func Layer(tb testing.TB, id string) *heartbeat.Node {
	tb.Helper()
	layer, err := heartbeat.New(heartbeat.Config{
		ID: id, Conn: noSocket{}, InsecureNoKeys: true, Mode: heartbeat.Silent,
		Resolve: func(context.Context, heartbeat.Peer) (net.Addr, error) { return nil, net.ErrClosed },
	})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = layer.Close() })
	return layer
}

type noSocket struct{ net.PacketConn }

func (noSocket) ReadFrom([]byte) (int, net.Addr, error) { return 0, nil, net.ErrClosed }
func (noSocket) Close() error                           { return nil }
