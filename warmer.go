package dynatune

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

const (
	// Often enough to find a connection that a peer or a firewall has dropped.
	warmEvery = 10 * time.Second
	// One connection for the vote and the pipeline, and the rest for heartbeats.
	// Most hosts pool no more.
	warmConnections = 3
	// Enough to use up a pool of dead connections.
	warmAttempts = 8
	// With more voters than this only the first few in line keep connections,
	// which cost half a megabyte each.
	warmAllUpTo, warmRanks = 9, 3
)

// The warmer keeps connections to the other voters in the inner transport's
// pool, so that a successor's vote requests pay for no handshake.
type warmer struct {
	t *Transport

	mu    sync.Mutex
	peers map[string]*warmth
}

type warmth struct {
	session, term uint64 // when last warmed
	next          time.Time
	busy          bool
}

func (w *warmer) invalidate() {
	w.mu.Lock()
	defer w.mu.Unlock()
	clear(w.peers)
}

func (w *warmer) tend(status heartbeat.Status, now time.Time) {
	t := w.t
	line := t.layer.Suspicion()
	wanted := t.current().mode == ModeOn && !t.cfg.DisableSuccession &&
		(2*line.Quorum-1 <= warmAllUpTo || line.Rank < warmRanks)

	w.mu.Lock()
	defer w.mu.Unlock()
	known := w.peers
	w.peers = make(map[string]*warmth)
	for _, peer := range status.Peers {
		if !wanted || peer.NonVoter {
			continue
		}
		state := known[peer.ID]
		if state == nil {
			state = new(warmth)
		}
		w.peers[peer.ID] = state
		// Only a peer that runs the plugin is probed, and only while it is up.
		// A new term has used connections up; a new session has killed them.
		cold := state.session != peer.Session || state.term != status.Term
		if !peer.Reachable || !cold && now.Before(state.next) || line.Suspected || line.Leader == "" || state.busy && state.session == peer.Session {
			continue
		}
		state = &warmth{session: peer.Session, term: status.Term, next: now.Add(warmEvery), busy: true}
		w.peers[peer.ID] = state
		t.spawn(func() {
			w.warm(peer, cold)
			w.mu.Lock()
			defer w.mu.Unlock()
			state.busy = false
		})
	}
}

// warm probes until enough probes have succeeded. One that hangs on a dead
// connection has taken that out of the pool, so another is started beside it.
// A routine check takes just one connection, and leaves the others for a vote.
func (w *warmer) warm(peer heartbeat.PeerStatus, cold bool) {
	t := w.t
	// No leader has term 0: even stock raft would turn it away unread.
	probe := &raft.AppendEntriesRequest{RPCHeader: t.header()}
	results := make(chan error, warmAttempts)
	started, running := 0, 0
	start := func() {
		if started < warmAttempts && t.spawn(func() {
			results <- t.inner.AppendEntries(raft.ServerID(peer.ID), raft.ServerAddress(peer.Addr), probe, new(raft.AppendEntriesResponse))
		}) {
			started, running = started+1, running+1
		}
	}
	want := 1
	if cold {
		want = warmConnections
	}
	for range want {
		start()
	}
	for good := 0; good < want && running > 0; {
		select {
		case err := <-results:
			running--
			if err == nil {
				good++
				continue
			}
		case <-time.After(4*peer.Params.RTT + 100*time.Millisecond):
		case <-t.ctx.Done():
			return
		}
		start()
		for ; want < warmConnections; want++ {
			start() // the others may be dead too
		}
	}
}
