package interop

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	wal "github.com/hashicorp/raft-wal"
	"github.com/hashicorp/raft-wal/metadb"
)

// These tests keep the log in raft-wal's real files, and simulate the network and the clock.
// That store allows no gaps, so raft empties it at each snapshot that it installs or restores.
// Raft panics if it then misses an entry, which ends the test.

const segmentSize = 4096

// A walStore is raft-wal on a disk that can fill up.
type walStore struct {
	*wal.WAL
	full *atomic.Bool
}

var _ raft.MonotonicLogStore = walStore{}

func (s walStore) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

func (s walStore) StoreLogs(logs []*raft.Log) error {
	if s.full.Load() {
		return syscall.ENOSPC
	}
	return s.WAL.StoreLogs(logs)
}

// streams is a machine's TCP, for raft's own transport.
type streams struct {
	net.Listener
	dial dialer
}

func (s streams) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return s.dial(ctx, "tcp", string(addr))
}

func tcpTransport(s *server, listener net.Listener, dial dialer) (raft.Transport, func()) {
	trans := raft.NewNetworkTransportWithLogger(streams{listener, dial}, 3, 10*time.Second, s.log)
	return trans, func() {
		_ = trans.Close()
		trans.CloseStreams()
	}
}

type walGroup struct {
	*group
	full map[raft.ServerID]*atomic.Bool
}

// onWAL runs f once after each way of making the leader's log begin at a snapshot.
func onWAL(t *testing.T, f func(walGroup)) {
	t.Parallel()
	for name, truncate := range map[string]func(walGroup){"after a restore": walGroup.restore, "after a snapshot": walGroup.snapshot} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 20*time.Millisecond, func(t *testing.T, machines []machine) {
				g := startWALGroup(t, machines)
				// Raft-wal serves deleted entries for as long as they are in its last segment.
				g.commit(strings.Repeat("x", segmentSize))
				g.write(2)
				truncate(g)
				f(g)
				g.wantRecovery()
			})
		})
	}
}

func startWALGroup(t *testing.T, machines []machine) walGroup {
	g := walGroup{full: map[raft.ServerID]*atomic.Bool{}}
	open := func(s *server) (store, func()) {
		dir := filepath.Join(s.dir, "wal")
		check(t, os.MkdirAll(dir, 0o700))
		meta := new(metadb.BoltMetaDB) // The log's own Close leaves this file locked.
		log, err := wal.Open(dir, wal.WithMetaStore(meta), wal.WithSegmentSize(segmentSize), wal.WithLogger(hclog.NewNullLogger()))
		check(t, err)
		if g.full[s.id] == nil {
			g.full[s.id] = new(atomic.Bool)
		}
		return walStore{log, g.full[s.id]}, func() { check(t, errors.Join(log.Close(), meta.Close())) }
	}
	g.group = startGroup(t, machines, build{transport: tcpTransport, store: open, trailingLogs: 2})
	return g
}

// restore replaces the state with one that no write has made.
func (g walGroup) restore() {
	g.written = []string{"restored"}
	state, err := json.Marshal(g.written)
	check(g.T, err)
	leader, _ := g.roles()
	meta := raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Size: int64(len(state))}
	check(g.T, leader.watcher.Restore(&meta, bytes.NewReader(state), patience))
}

func (g walGroup) snapshot() {
	leader, _ := g.roles()
	check(g.T, leader.Snapshot().Error())
}

func (g walGroup) restart(servers ...*server) {
	for _, s := range servers {
		s.kill()
	}
	for _, s := range servers {
		s.start(g.T)
	}
}

// wantNoStaleRead lets a server that is behind refuse.
func (g walGroup) wantNoStaleRead() {
	g.Helper()
	for _, s := range g.servers {
		ctx, cancel := context.WithTimeout(g.Context(), time.Second)
		if s.watcher.ReadBarrier(ctx) == nil && !g.hasAllWrites(s) {
			g.Errorf("ReadBarrier passed on %s, which lacks a write", s.id)
		}
		cancel()
	}
}

// wantRecovery wants every write on every server, and again once all have restarted from their files.
// A follower that has emptied its log can stay behind until the next snapshot, as with stock raft.
func (g walGroup) wantRecovery() {
	g.Helper()
	g.write(3)
	g.wantNoStaleRead()
	g.snapshot()
	g.write(1)
	g.awaitAllWrites()

	g.restart(g.servers...)
	g.write(1)
	g.wantNoStaleRead()
	g.awaitAllWrites()
}

// A stock leader steps back by one entry at each refusal, until it has to send the snapshot.
// A stock follower then empties its log, and lacks entries that it had confirmed.
func TestWALFollowerSurvivesAFullDisk(t *testing.T) {
	onWAL(t, func(g walGroup) {
		g.write(3)
		g.awaitAllWrites()
		_, followers := g.roles()
		g.full[followers[0].id].Store(true)
		g.write(1)
		time.Sleep(2 * time.Second)
		g.full[followers[0].id].Store(false)
		time.Sleep(2 * time.Second) // Raft has backed off for up to that long.
	})
}

func TestWALFollowerRestartsOnAFullDisk(t *testing.T) {
	onWAL(t, func(g walGroup) {
		g.write(3)
		g.awaitAllWrites()
		_, followers := g.roles()
		g.full[followers[0].id].Store(true)
		for range 2 {
			g.write(1)
			time.Sleep(2 * time.Second)
			g.restart(followers[0])
			g.wantNoStaleRead()
		}
		g.full[followers[0].id].Store(false)
	})
}

func TestWALLeaderWithAFullDiskIsReplaced(t *testing.T) {
	onWAL(t, func(g walGroup) {
		g.write(3)
		g.awaitAllWrites()
		leader, _ := g.roles()
		g.full[leader.id].Store(true)
		g.write(3)
		time.Sleep(2 * time.Second)
		g.wantNoStaleRead()
		g.full[leader.id].Store(false)
	})
}

func TestWALFollowerMissesARestore(t *testing.T) {
	onWAL(t, func(g walGroup) {
		g.write(3)
		g.awaitAllWrites()
		_, followers := g.roles()
		followers[0].kill()
		g.restore()
		g.write(3)
		followers[0].start(g.T)
		g.wantNoStaleRead()
	})
}

func TestWALServersRestartInTurn(t *testing.T) {
	onWAL(t, func(g walGroup) {
		for _, s := range g.servers {
			g.write(1)
			g.awaitAllWrites()
			s.kill()
			g.write(4)
			g.snapshot() // It needs this one to catch up.
			s.start(g.T)
			g.wantNoStaleRead()
		}
	})
}
