// Package guard is raft's only door. It alone hands raft a request or an answer, so it alone can
// break the contract in docs/guarantees.md. It keeps these rules:
//
//  1. Raft gets a peer's request as it was sent, but for a lowered commit index (route.go), and a
//     flag and a name on a vote (votes.go). The guard adds only heartbeats that a leader has signed
//     (heartbeats.go), notices of a commit (order.go), and the requests that make raft stand (votes.go).
//  2. Raft gets a success only from the server that it asked, and for that request (calls.go,
//     pipeline.go). The exceptions are the answer to a heartbeat (term.go), those to a snapshot and a
//     TimeoutNow, which name no sender, a pre-vote that cannot be sent, and calls while the plugin is off.
//  3. No vote is cast, and no election is won, while a promise stands in the way (votes.go).
//  4. No success reaches a leader's raft unless a quorum is under promise to it, once the plugin
//     has been on in that term (gate.go).
//  5. Raft's fast path runs beside no request that may change raft's term or state, and keeps clear of raft's
//     timer. Only before Attach, and on a sole voter that is behind, is it as in stock raft (heartbeats.go).
//  6. No entries, and no notice of a commit, reach raft after a snapshot since Attach that has overtaken them.
//     While the plugin is on, no snapshot reaches a raft whose log ends later (order.go), or leaves for one (snapshots.go).
//
// Everything else is advice, which comes through the interfaces in advice.go. An adviser may delay,
// repeat, misdirect or drop anything. The guard checks its rules after the adviser has had its say.
// It does not check which appends are repeated or refused. Rule 6 makes a wrong choice harmless, unless a late copy reaches a follower without the plugin.
//
// Any goroutine may call anything, unless a comment says otherwise.
package guard

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/timeouts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

// ErrClosed is the answer to a request that was under way when the plugin stopped.
var ErrClosed = fmt.Errorf("dynatune: %w", raft.ErrTransportShutdown)

// A Guard stands between one raft and its inner transport.
type Guard struct {
	// Conf is raft's configuration at the start. The exported fields are for all parts of the plugin, and never change.
	Conf  *raft.Config
	Layer *heartbeat.Node
	Work  *work.Group
	// Succession lets a voter that has lost its leader vote before raft has lost the leader too.
	Succession bool
	// Changed receives when the role or the mode has changed, or an offer to stand should be thought over.
	Changed chan struct{}

	inner    raft.Transport
	book     *lease.Book
	link     Link
	adviser  Adviser
	handlers map[byte]Handler

	view atomic.Pointer[View]
	// writing orders the changes of the view. It is never held across a call that can reach raft's observers.
	writing sync.Mutex

	mainLoop
	arrivals  atomic.Int64  // snapshots on their way in
	committed atomic.Uint64 // the commit index that a leader has last named to this run, or 0
	order     order
	beats     beats
	ballots   ballots
}

// A View is what the plugin knows of raft at one time. It is replaced, and never changed.
type View struct {
	// Raft is nil until [Guard.Attach].
	Raft *raftfacts.Raft
	// Servers is the latest membership, which the book of leases has too.
	Servers []raft.Server
	// Term is the latest that this server has led, or nil.
	Term *Term
	// Timeouts are the configured ones.
	Timeouts timeouts.Pair
	// On says that the plugin is switched on.
	On bool
}

// New returns a guard that is switched off. The layer must have been given the same book.
func New(conf *raft.Config, inner raft.Transport, layer *heartbeat.Node, book *lease.Book, group *work.Group) *Guard {
	g := &Guard{
		Conf: conf, Layer: layer, Work: group, Changed: make(chan struct{}, 1), inner: inner, book: book,
		mainLoop: mainLoop{requests: make(chan raft.RPC), closed: group.Done(), stateLock: make(chan struct{}, 1)},
		order:    order{turn: make(chan struct{}, 1)},
	}
	g.view.Store(&View{Timeouts: timeouts.Pair{Heartbeat: conf.HeartbeatTimeout, Election: conf.ElectionTimeout}})
	return g
}

// Start gives the guard its advisers and the handlers of each kind of parcel, and starts taking requests.
// If the plugin is to be on, the last run's promises are assumed from now.
func (g *Guard) Start(link Link, adviser Adviser, handlers map[byte]Handler, toBeOn bool) {
	g.link, g.adviser, g.handlers = link, adviser, handlers
	if toBeOn {
		g.book.Forget(time.Now())
	}
	go g.pump() // nothing waits for this, since a filter of the host's may call Close from there
}

// View returns the latest view.
func (g *Guard) View() *View { return g.view.Load() }

// On reports whether the plugin is switched on.
func (g *Guard) On() bool { return g.View().On }

// ID returns this server's.
func (g *Guard) ID() raft.ServerID { return g.Conf.LocalID }

func (g *Guard) change(edit func(*View)) {
	g.writing.Lock()
	defer g.writing.Unlock()
	next := *g.View()
	edit(&next)
	g.view.Store(&next)
	wake.Poke(g.Changed)
}

// Attach gives the guard the raft that consumes it. The caller must then call [Guard.Sync] in each
// step that changes raft's state, before raft acts in the new one.
// The layer must be silent until [Guard.Recall], since the book does not know in which terms the last run has voted.
func (g *Guard) Attach(r *raftfacts.Raft) {
	g.book.Entered(r.CurrentTerm())
	g.order.doubted = r.LastIndex() // raft may have taken a snapshot already
	g.change(func(v *View) { v.Raft = r })
}

// SetTimeouts notes a change of the configured time-outs.
func (g *Guard) SetTimeouts(pair timeouts.Pair) {
	g.change(func(v *View) { v.Timeouts = pair })
	g.book.SetTimeout(pair.Heartbeat)
	g.Layer.SetTimeout(pair.Heartbeat)
}

// Recall tells the book what raft has stored, once, after the first Sync. It may wait for raft.
func (g *Guard) Recall() {
	r := g.View().Raft
	if r.MayBeRecovered() {
		g.book.Recovered()
	}
	g.book.Start(r.CurrentTerm())
}

// SetOn switches the plugin on or off, after Attach.
func (g *Guard) SetOn(on bool) {
	g.change(func(v *View) {
		if on && !v.On {
			// The leader has counted this server's answers so far on the strength of raft's own loyalty.
			g.book.Forget(time.Now())
			g.book.Assume(time.Now(), v.Raft.ReloadableConfig().HeartbeatTimeout-time.Since(v.Raft.LastContact()))
			if v.Term != nil {
				v.Term.guarded.Store(true)
				v.Term.announce()
			}
		}
		v.On = on
	})
}

// SyncServers adopts raft's latest membership.
func (g *Guard) SyncServers() {
	if v := g.View(); slices.Equal(v.Servers, v.Raft.Servers()) {
		return
	}
	g.change(func(v *View) {
		v.Servers = v.Raft.Servers() // again under the lock, so that an older list never replaces a newer
		members := make([]lease.Member, len(v.Servers))
		for i, s := range v.Servers {
			members[i] = lease.Member{ID: string(s.ID), Voter: s.Suffrage == raft.Voter}
		}
		g.book.SetMembers(members)
		g.adviser.SetServers(v.Servers)
	})
	if t := g.View().Term; t != nil {
		t.announce()
	}
}

// Sync adopts raft's latest membership, and begins or ends a [Term] to match raft's state.
func (g *Guard) Sync() {
	g.SyncServers()
	r := g.View().Raft
	term, leads := r.CurrentTerm(), r.State() == raft.Leader
	var header raft.RPCHeader
	if leads {
		header = g.AddressedHeader()
	}
	g.change(func(v *View) {
		role := r.State()
		stillLeads := leads && role == raft.Leader && term == r.CurrentTerm()
		if t := v.Term; t != nil && (role != raft.Leader || t.Number() != r.CurrentTerm()) {
			t.end(nil, role == raft.Follower && !g.Electing())
		}
		if isNew := v.Term == nil || v.Term.Number() != term; stillLeads && isNew && !g.Work.Stopped() {
			v.Term = g.begin(term, header, v)
		}
	})
}

// Stop ends the plugin's work without waiting for it. A leader gives up its term first.
func (g *Guard) Stop() {
	g.change(func(v *View) {
		if v.Term != nil {
			v.Term.End(ErrClosed, true)
		}
		g.Work.Stop()
	})
}

// header is for what this server's own raft, or the plugin of a peer, reads.
func (g *Guard) header() raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: g.Conf.ProtocolVersion, ID: []byte(g.ID())}
}

// AddressedHeader returns what raft puts on its requests. It runs the host's address provider,
// so it must not be called inside a call of the host's.
func (g *Guard) AddressedHeader() raft.RPCHeader {
	header := g.header()
	header.Addr = g.inner.EncodePeer(g.ID(), g.inner.LocalAddr())
	return header
}

// term returns raft's, or 0 before Attach.
func (g *Guard) term() uint64 {
	if r := g.View().Raft; r != nil {
		return r.CurrentTerm()
	}
	return 0
}

func (g *Guard) shutDown() bool {
	r := g.View().Raft
	return r != nil && r.State() == raft.Shutdown
}
