package succession

import (
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

const (
	// Often enough to find a connection that a peer or a firewall has dropped.
	warmEvery = 10 * time.Second
	// One connection for the vote and the pipeline, and the rest for heartbeats.
	// Most hosts pool no more.
	warmConnections = 3
	// Enough to use up a pool of dead connections.
	warmAttempts = 8
	// A call that is answered sooner was only slow. More would add to the peer's load.
	hangsAfter = time.Second
	// With more voters than this only the first few in line keep connections,
	// which cost half a megabyte each.
	warmAllUpTo, warmRanks = 9, 3
)

// A Warmer keeps connections to the other voters in the inner transport's pool,
// so that a successor's vote requests pay for no handshake.
type Warmer struct {
	// Call makes a request of no effect.
	Call func(heartbeat.Peer) error
	Work *work.Group

	mu    sync.Mutex
	peers map[string]*warmth
}

type warmth struct {
	session, term uint64 // when last warmed
	next          time.Time
	busy          bool
}

// Invalidate notes that the connections have been closed.
func (w *Warmer) Invalidate() {
	w.mu.Lock()
	defer w.mu.Unlock()
	clear(w.peers)
}

// Tend warms what is due, if this node may come to stand.
func (w *Warmer) Tend(mayStand bool, status heartbeat.Status, line heartbeat.Suspicion, now time.Time) {
	wanted := mayStand && (2*line.Quorum-1 <= warmAllUpTo || line.Rank < warmRanks)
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
		w.Work.Go(func() {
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
func (w *Warmer) warm(peer heartbeat.PeerStatus, cold bool) {
	results := make(chan error, warmAttempts)
	started, running := 0, 0
	start := func() {
		if started < warmAttempts && w.Work.Go(func() { results <- w.Call(peer.Peer) }) {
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
		case <-time.After(4*peer.Params.RTT + hangsAfter):
		case <-w.Work.Done():
			return
		}
		start()
		for ; want < warmConnections; want++ {
			start() // the others may be dead too
		}
	}
}
