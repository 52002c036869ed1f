package dynatune

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/ledger"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// A reign is the plugin's state for one term that this node leads. Its methods
// are in fallback.go (heartbeats), lease.go (the gate and reads) and stall.go.
type reign struct {
	t       *Transport
	watcher *Watcher
	term    uint64
	request *raft.AppendEntriesRequest // raft's heartbeat; only read
	ctx     context.Context            // ends with the reign
	cancel  context.CancelFunc
	kicked  chan struct{} // wakes the cover loop

	mu        sync.Mutex
	followers map[raft.ServerID]*follower
	voters    []*follower
	lease     ledger.Lease // of the promises made on either socket
	wakeAt    time.Time    // when the cover loop means to run next

	// guarded is set once the mode has been on in this term. It stays set,
	// since followers may still be quick to replace the leader.
	guarded   bool
	heldUntil time.Time   // when the promises last ran out, or will
	shutUntil time.Time   // for a transfer
	promises  wake.Signal // of whatever may open or shut the gate
	rounds    []*round    // of VerifyLeader, oldest first

	// An election is under way that succession would only disturb.
	overtaken   bool
	transferEnd time.Time

	over bool
	// refusal is set if the reign ended while raft may still believe in it.
	// No success may reach raft then.
	refusal   error
	reachable bool // whether a vote request could reach this node at the end
}

type follower struct {
	path
	server raft.Server
	// offered is when its last answer reached the gate, and contact when raft last got one.
	offered, contact time.Time
	asked            heartbeat.Mark // the newest heartbeat sent on the inner transport
	confirmed        heartbeat.Mark // the newest heartbeat that it accepted, on either socket
	ack              heartbeat.Ack  // the newest on UDP
	news             wake.Signal    // of either
}

// newReign starts heartbeats at once; raft's first is a tenth of its time-out
// away. The Transport's lock is held.
func newReign(t *Transport, term uint64, header raft.RPCHeader) *reign {
	g := &reign{
		t: t, watcher: t.watcher, term: term, request: heartbeatRequest(header, term),
		kicked: make(chan struct{}, 1), guarded: t.mode == ModeOn, heldUntil: time.Now(),
	}
	g.ctx, g.cancel = context.WithCancel(t.ctx)
	g.setServers(t.servers)
	g.claim()
	t.spawn(g.coverLoop)
	t.spawn(g.watchMainLoop)
	return g
}

// claim has the layer lead the term. That fails while it believes in a later one,
// so it is repeated. After a transfer it would bring back a lease that was waived.
func (g *reign) claim() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.over && g.transferEnd.IsZero() {
		g.t.layer.Lead(g.term, beatPayload(g.request.RPCHeader))
	}
}

func (g *reign) setServers(servers []raft.Server) {
	links := g.t.layer.Status().Peers
	g.mu.Lock()
	defer g.mu.Unlock()
	now, former := time.Now(), g.followers
	g.followers, g.voters = make(map[raft.ServerID]*follower), nil
	var others []ledger.Member
	votes := false
	for _, s := range servers {
		if s.ID == g.t.cfg.Raft.LocalID {
			votes = s.Suffrage == raft.Voter
			continue
		}
		others = append(others, ledger.Member{ID: string(s.ID), Voter: s.Suffrage == raft.Voter})
		f := former[s.ID]
		if f == nil {
			var link heartbeat.PeerStatus
			if i := slices.IndexFunc(links, func(p heartbeat.PeerStatus) bool { return p.ID == string(s.ID) }); i >= 0 {
				link = links[i]
			}
			f = &follower{path: newPath(now, g.t.cfg.Raft.LeaderLeaseTimeout, link.Reachable, link.Params.RTT), contact: now}
		}
		f.server, g.followers[s.ID] = s, f
		if s.Suffrage == raft.Voter {
			g.voters = append(g.voters, f)
		}
	}
	g.lease.SetMembers(others, votes)
	g.promises.Broadcast()
	g.closeRounds()
	wake.Poke(g.kicked)
}

func (g *reign) guard() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.guarded = true
	g.promises.Broadcast()
	wake.Poke(g.kicked)
}

// end gives up the term. refusal is nil if raft has stepped down itself. With
// handover the followers are told to choose a successor now.
func (g *reign) end(refusal error, handover bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.over {
		return
	}
	now := time.Now()
	g.over, g.refusal = true, refusal
	g.reachable = refusal == nil && slices.ContainsFunc(g.voters, func(f *follower) bool { return f.innerWorks(now) })
	g.cancel()
	g.promises.Broadcast()
	g.t.layer.Resign(handover && !g.overtaken && now.After(g.transferEnd))
}

func (g *reign) canVote() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.reachable
}

// sending notes an append to a follower, unless it must not be sent.
func (g *reign) sending(id raft.ServerID) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.followers[id]; f != nil {
		f.appendSent = time.Now()
	}
	return g.refusal
}

// answered notes an answer on the inner transport.
func (g *reign) answered(id raft.ServerID, term uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.overtaken = g.overtaken || term > g.term
	if f := g.followers[id]; f != nil {
		f.innerHeard = time.Now()
		f.news.Broadcast()
	}
}

// appended passes the answer to an append through the gate.
func (g *reign) appended(id raft.ServerID, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse, abort <-chan struct{}) error {
	if err := g.checkSender(id, resp.RPCHeader); err != nil {
		return err
	}
	g.answered(id, resp.Term)
	// Raft announces no promotion or demotion, but cannot commit one without
	// coming through here.
	if carriesConfiguration(req) {
		g.t.syncServers(g.watcher.raft)
	}
	return g.gateAppend(id, resp, abort)
}

// checkSender leaves a stranger's answers to raft until the plugin is switched on.
func (g *reign) checkSender(asked raft.ServerID, answer raft.RPCHeader) error {
	err := checkSender(asked, answer)
	if err == nil {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.guarded {
		return nil
	}
	return err
}

func carriesConfiguration(req *raft.AppendEntriesRequest) bool {
	return slices.ContainsFunc(req.Entries, func(l *raft.Log) bool { return l.Type == raft.LogConfiguration })
}
