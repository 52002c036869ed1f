package office

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/handover"
	"github.com/raftdynatune/raft-dynatune/internal/link"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

var (
	errResigned  = errors.New("dynatune: this leader has handed over")
	errNotStored = errors.New("dynatune: the follower has failed to store the entries")
)

// beginWait is how long raft may take to call anyone. A leader does so at once, unless its NotifyCh or an observer blocks.
const beginWait = 50 * time.Millisecond

// A Reign is the [guard.Steward] of one term. It carries raft's heartbeats over whichever path works
// (heartbeats.go, path.go), holds answers while the gate is shut (hold.go), follows each
// follower's log (progress.go), and hands over (handover.go, evidence.go, transfer.go).
//
// Its lock is held across calls to the layer and to the term, which call nothing back under their own.
type Reign struct {
	*guard.Term
	office *Office
	layer  *heartbeat.Node
	lease  time.Duration // raft's
	timer  *time.Timer   // runs cover at wakeAt; it is reset under the lock
	// fallsShort is raft's [raftfacts.Raft.FallsShort].
	fallsShort func(index, end uint64) bool
	// transferBegun cuts a look short, and transferring says that a transfer of the plugin's is under way.
	transferBegun chan struct{}
	transferring  atomic.Bool

	mu        sync.Mutex
	followers map[raft.ServerID]*follower
	voters    []*follower
	trailing  uint64    // raft's TrailingLogs, as the term began
	needed    int       // of the voters make a quorum with the leader
	begun     bool      // raft has called some follower
	wakeAt    time.Time // when cover runs next
	openUntil time.Time // when the gate last shut for want of promises, or will
	offers    wake.Signal
	round     round
	writes    ownWrites
	braced    heartbeat.Mark // later heartbeats say that the link will be filled

	// An election is under way that succession would only disturb.
	overtaken   bool
	transferEnd time.Time
	target      *follower                         // of the transfer that may be under way
	answers     map[raft.ServerID]handover.Answer // in the present look
	verdict     handover.Verdict                  // the latest to leave
	decided     time.Time
}

// A follower is all that a leader knows of one.
type follower struct {
	path
	progress
	contact
	server   raft.Server
	asked    heartbeat.Mark // the newest heartbeat sent on the inner transport
	ack      heartbeat.Ack  // the newest on UDP
	promised time.Time      // until when, as far as its answers say
	news     wake.Signal    // of an answer on either socket
	refuse   chan struct{}  // asks its pipeline, if it has one, to give raft a refusal
}

// Lead implements [guard.Adviser]. Heartbeats start with raft's first call.
func (o *Office) Lead(t *guard.Term, servers []raft.Server) guard.Steward {
	g := &Reign{
		Term: t, office: o, layer: o.g.Layer, lease: o.g.Conf.LeaderLeaseTimeout,
		transferBegun: make(chan struct{}, 1), openUntil: time.Now(),
		trailing: o.g.View().Raft.ReloadableConfig().TrailingLogs, fallsShort: o.g.View().Raft.FallsShort,
	}
	g.timer = time.AfterFunc(untilWoken, g.cover)
	g.setServers(servers)
	g.layer.Hush(true)
	g.claim()
	o.reign.Store(g)
	o.g.Work.Go(g.watch)
	time.AfterFunc(beginWait, g.hushUnlessBegun)
	return g
}

// hushUnlessBegun leaves a leader whose raft has not begun to the timers of its followers' rafts, as a stock one is.
func (g *Reign) hushUnlessBegun() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.begun && !g.Over() {
		g.layer.Hush(true)
	}
}

// begin notes that raft has called a follower. The lock is held.
func (g *Reign) begin() {
	if !g.begun && !g.Over() {
		g.begun = true
		g.layer.Hush(false)
		g.timer.Reset(0)
	}
}

// claim has the layer lead the term. The layer refuses while it believes in a later term, so claim is
// repeated. After a transfer it does nothing, since leading again would bring back a lease that was waived.
func (g *Reign) claim() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.Over() && g.transferEnd.IsZero() {
		// With an address too long to carry, datagrams go unanswered and the inner transport is used.
		g.layer.Lead(g.Number(), raftfacts.PackHeader(g.Request.RPCHeader, heartbeat.MaxPayload))
	}
}

// Tend does a leader's chores. Call it several times a second.
func (g *Reign) Tend() {
	g.claim()
	if g.office.Restores.Load() > 0 { // a leader that is deposed now keeps a state that the group has not
		g.layer.BraceAll(fillingFor)
	}
	g.cover() // the plugin may have been switched on
	if voters, known := g.FailureTolerance(); known {
		g.layer.SetFailureTolerance(voters)
	}
}

// Ended implements [guard.Steward].
func (g *Reign) Ended(succeed bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.timer.Stop()
	transferred := time.Now().Before(g.transferEnd)
	if transferred { // the host has moved the lead away from here, and may still be busy with that news
		g.layer.Yield()
	}
	succeed = succeed && !g.overtaken && !transferred
	if steppedDown := g.Refusal() == nil; !succeed || !steppedDown || !g.office.Unguarded {
		g.layer.Resign(succeed)
		return
	}
	// Stock raft leaves its host this long to learn that it no longer leads.
	g.layer.Hush(true)
	time.AfterFunc(g.office.g.View().Timeouts.Heartbeat-g.lease, func() {
		if g.office.Reign() == g {
			g.layer.Resign(true)
		}
	})
}

func (g *Reign) setServers(servers []raft.Server) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now, former, self := time.Now(), g.followers, g.office.g.ID()
	g.followers, g.voters, g.needed = make(map[raft.ServerID]*follower), nil, raftfacts.Voters(servers)/2+1
	if raftfacts.HasVote(servers, self) {
		g.needed--
	}
	for _, s := range servers {
		if s.ID == self {
			continue
		}
		f := former[s.ID]
		if f == nil {
			peer := g.peer(s.ID)
			f = &follower{
				path: newPath(now, g.lease, peer.Reachable, peer.Params.RTT), progress: progress{began: now, due: now},
				contact: contact{passed: now}, refuse: make(chan struct{}),
			}
		}
		f.server, g.followers[s.ID] = s, f
		if s.Suffrage == raft.Voter {
			g.voters = append(g.voters, f)
		}
	}
	g.timer.Reset(0)
}

// peer returns what the layer knows of a server, or the zero value.
func (g *Reign) peer(id raft.ServerID) heartbeat.PeerStatus {
	for _, p := range g.layer.Status().Peers {
		if p.ID == string(id) {
			return p
		}
	}
	return heartbeat.PeerStatus{}
}

// count returns how many of the other voters satisfy is. The lock is held.
func (g *Reign) count(is func(*follower) bool) (n int) {
	for _, f := range g.voters {
		if is(f) {
			n++
		}
	}
	return n
}

// Sending implements [guard.Steward].
func (g *Reign) Sending(r guard.Request) guard.Kind {
	if r.Append != nil {
		g.Load(raftfacts.Size(r.Append))
	} else if r.Snapshot != nil {
		g.Load(r.Snapshot.Size)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.begin()
	f, now := g.followers[r.Peer], time.Now()
	if f == nil || r.Append == nil && r.Snapshot == nil {
		return guard.AppendOnce
	}
	f.appendSent = now
	f.send(r, g.trailing, now)
	if g.office.Weighs && r.Append != nil {
		if took, timed := g.writes.send(r.Append, now); timed {
			g.layer.NoteWrite(string(g.Request.ID), took)
		}
	}
	if r.Append != nil && f.bears(r.Append.PrevLogEntry) {
		return guard.Append
	}
	return guard.AppendOnce
}

// Answered implements [guard.Steward].
func (g *Reign) Answered(r guard.Request, resp raft.AppendEntriesResponse) error {
	if r.Append != nil && raftfacts.Endorses(r.Append, &resp) {
		g.office.Backstop.Assented(r.Peer)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.overtaken = g.overtaken || resp.Term > g.Number()
	f := g.followers[r.Peer]
	if f == nil {
		return nil
	}
	f.innerHeard = time.Now()
	f.news.Broadcast()
	if took, timed := f.answer(r, resp, f.distance.value(), f.innerHeard); timed && g.office.Weighs {
		g.layer.NoteWrite(string(r.Peer), took)
	}
	// At each such refusal raft would go back an entry, and at last send a snapshot, behind which a repeated append could arrive.
	if r.Append != nil && !resp.Success && f.agreed && g.Guarded() {
		return errNotStored
	}
	return nil
}

// stale ends a follower's pipeline unless that answers within the grace, since its connection may be dead.
func (g *Reign) stale(id raft.ServerID, grace time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f, since := g.followers[id], time.Now()
	if f == nil {
		return
	}
	if f.owedSince.IsZero() { // an idle raft sends its next append by then
		grace += 2 * g.office.g.Conf.CommitTimeout
	}
	time.AfterFunc(grace+time.Duration(f.largest)*link.PerByte, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if f.answered.Before(since) {
			g.endPipeline(f)
		}
	})
}
