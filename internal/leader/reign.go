// Package leader is the plugin's work for one term that this node leads: it carries
// raft's heartbeats over whichever path works, holds answers at the gate, verifies
// leadership, and hands over if raft's main loop hangs, if raft cannot feed its quorum,
// or if another voter is clearly better.
//
// Invariants:
//   - No success reaches raft while the gate is shut, or after the plugin has given
//     up a term that raft still believes in.
//   - An answer counts only if it comes from the member that was asked.
//   - No call waits on the UDP socket.
//
// A path, the gate and the rounds are pure state, under the Reign's one lock. The lock is
// held across calls to the Layer, which never calls back under its own lock. Any goroutine
// may call a Reign's methods, raft's main loop too, except those that wait for answers.
package leader

import (
	"context"
	"errors"
	"io"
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

var (
	errResigned = errors.New("dynatune: this leader has handed over")
	errNoQuorum = errors.New("dynatune: answer withheld, since no quorum is under promise to this leader")
)

// Layer is the leader's side of [heartbeat.Node].
type Layer interface {
	Lead(term uint64, payload []byte) bool
	Resign(handover bool)
	Waive()
	Yield()
	Hush(hushed bool)
	Heirs() []heartbeat.Heir
	NoteWrite(id string, took time.Duration)
	Brace(d time.Duration) bool
	BraceAll(d time.Duration) bool
	Ping(id string)
	Mark() heartbeat.Mark
	Status() heartbeat.Status
}

// Calls makes a leader's single calls on the inner transport.
type Calls interface {
	Append(term <-chan struct{}, to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error
	InstallSnapshot(term <-chan struct{}, to raft.Server, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error
	// Heartbeat carries a heartbeat that raft waits for, and Own one that is only the plugin's.
	Heartbeat(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error
	Own(to raft.Server, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error
}

// Config is what a Reign needs.
type Config struct {
	// Lease is raft's LeaderLeaseTimeout, and Timeouts gives the configured pair.
	Lease    time.Duration
	Timeouts func() timeouts.Pair
	// Weighs says that the layer wants to know how long writes take.
	Weighs bool

	Layer Layer
	Calls Calls
	Work  *work.Group
	// On reports whether the plugin is switched on. Refresh has SetServers called if
	// the membership has changed. Neither is called under the Reign's lock.
	On      func() bool
	Refresh func()
	// ShutDown reports whether raft has shut down.
	ShutDown func() bool
}

// A Reign is one term of office.
type Reign struct {
	cfg     Config
	request *raft.AppendEntriesRequest // raft's heartbeat; only read
	ctx     context.Context            // ends with the reign
	cancel  context.CancelFunc
	kicked  chan struct{} // wakes the cover loop
	timer   *time.Timer   // wakes the cover loop at wakeAt

	reconfigured atomic.Uint64 // written under the lock

	mu        sync.Mutex
	followers map[raft.ServerID]*follower
	voters    []*follower
	wakeAt    time.Time // when the cover loop means to run next
	gate      gate
	gateNews  wake.Signal // of whatever may open or shut the gate
	rounds    rounds
	writes    ownWrites
	braced    <-chan struct{} // closed once a quorum knows that the link will be filled

	// An election is under way that succession would only disturb.
	overtaken      bool
	transferEnd    time.Time
	transferFailed time.Time

	begun bool // raft has called some follower
	over  bool
	// refusal is set if the reign ended while raft may still believe in it.
	refusal error
	hung    time.Duration // for how long raft's main loop had hung by then
}

type follower struct {
	path
	server    raft.Server
	asked     heartbeat.Mark // the newest heartbeat sent on the inner transport
	confirmed heartbeat.Mark // the newest heartbeat that it accepted, on either socket
	ack       heartbeat.Ack  // the newest on UDP
	retracted heartbeat.Mark // the newest whose answer took back promises
	news      wake.Signal    // of an answer on either socket
	refuse    chan struct{}  // asks its pipeline, if it has one, to give raft a refusal

	// stored is where its log agreed with the leader's in its last answer to an append, or zero if it did not.
	stored raftfacts.Position
	// snapshot is the last index of the latest snapshot that it was sent.
	snapshot uint64
	// owedSince is when the first append or snapshot left that it has not stored; zero if there is none.
	owedSince time.Time
	flow      flow
	progress  progress
}

// Begin starts a reign. Its heartbeats start with raft's first call, which normally comes at once.
// The gate is in force if guarded is set.
func Begin(cfg Config, term uint64, header raft.RPCHeader, servers []raft.Server, guarded bool) *Reign {
	g := &Reign{
		cfg: cfg, request: raftfacts.Heartbeat(header, term), kicked: make(chan struct{}, 1), timer: time.NewTimer(0),
		gate: gate{raftLease: cfg.Lease, guarded: guarded, heldUntil: time.Now()},
	}
	g.ctx, g.cancel = context.WithCancel(cfg.Work.Context())
	g.SetServers(servers)
	cfg.Layer.Hush(true)
	g.Claim()
	cfg.Work.Go(g.coverLoop)
	time.AfterFunc(beginWait, g.hushUnlessBegun)
	return g
}

// Term returns the term.
func (g *Reign) Term() uint64 { return g.request.Term }

// Over reports whether the reign has ended.
func (g *Reign) Over() bool { return g.ctx.Err() != nil }

// Reconfigured returns the index of the last change of membership that raft has sent to anyone in this term.
func (g *Reign) Reconfigured() uint64 { return g.reconfigured.Load() }

// Claim has the layer lead the term. The layer refuses while it believes in a later term,
// so Claim should be repeated. After a transfer Claim does nothing, since leading again would
// bring back a lease that was waived.
func (g *Reign) Claim() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.over && g.transferEnd.IsZero() {
		// With an address too long to carry, datagrams go unanswered and the inner transport is used.
		g.cfg.Layer.Lead(g.Term(), raftfacts.PackHeader(g.request.RPCHeader, heartbeat.MaxPayload))
	}
}

// SetServers sets the membership.
func (g *Reign) SetServers(servers []raft.Server) {
	links, self := g.cfg.Layer.Status().Peers, raft.ServerID(g.request.ID)
	g.mu.Lock()
	defer g.mu.Unlock()
	now, former := time.Now(), g.followers
	g.followers, g.voters = make(map[raft.ServerID]*follower), nil
	var others []lease.Member
	for _, s := range servers {
		if s.ID == self {
			continue
		}
		f := former[s.ID]
		if f == nil {
			link := linkTo(s.ID, links)
			f = &follower{path: newPath(now, g.cfg.Lease, link.Reachable, link.Params.RTT), refuse: make(chan struct{}), flow: flow{due: now}}
			f.progress.began = now
		}
		f.server, g.followers[s.ID] = s, f
		others = append(others, lease.Member{ID: string(s.ID), Voter: s.Suffrage == raft.Voter})
		if s.Suffrage == raft.Voter {
			g.voters = append(g.voters, f)
		}
	}
	g.gate.setMembers(others, raftfacts.HasVote(servers, self), now)
	g.gateNews.Broadcast()
	g.rounds.finish(g.answeredSince)
	wake.Poke(g.kicked)
}

// linkTo returns the zero value for a server that the layer does not know.
func linkTo(id raft.ServerID, links []heartbeat.PeerStatus) heartbeat.PeerStatus {
	if i := slices.IndexFunc(links, func(p heartbeat.PeerStatus) bool { return p.ID == string(id) }); i >= 0 {
		return links[i]
	}
	return heartbeat.PeerStatus{}
}

// Guard puts the gate in force, for the rest of the term.
func (g *Reign) Guard() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.gate.guarded = true
	g.gateNews.Broadcast()
	wake.Poke(g.kicked)
}

// End gives up the term. refusal is nil if raft has stepped down itself, and else is
// what raft's calls fail with. With handover the followers choose a successor now.
func (g *Reign) End(refusal error, handover bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.over {
		return
	}
	now := time.Now()
	g.over, g.refusal = true, refusal
	g.cancel()
	g.gateNews.Broadcast()
	g.cfg.Layer.Resign(handover && !g.overtaken && now.After(g.transferEnd))
}

// Transfer sends a TimeoutNow by calling send. The votes that it causes bypass
// promises, so the lease is gone for good, and the gate shuts for a time.
func (g *Reign) Transfer(target raft.ServerID, send func() error) error {
	election := g.cfg.Timeouts().Election
	var link heartbeat.PeerStatus
	if g.cfg.On() {
		link = linkTo(target, g.cfg.Layer.Status().Peers)
	}
	g.mu.Lock()
	if !g.over {
		shut := g.gate.shut(time.Now())
		g.gateNews.Broadcast()
		if !g.waive(link, election) {
			g.mu.Unlock()
			return errResigned // a late TimeoutNow would depose the next leader
		}
		now := time.Now()
		if shut {
			g.gate.shutFrom(now) // the votes are still to come
		}
		g.gateNews.Broadcast()
		g.cfg.Work.Go(func() { g.watchTarget(target, now) })
	}
	g.mu.Unlock()

	err := send()
	if err != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.gate.reopen(time.Now())
		g.transferFailed = time.Now()
		g.gateNews.Broadcast()
	}
	return err
}

// A follower is behind once it has stored nothing for the trust and raft's lease over
// behindLeaseDivisor. The trust holds the other half of the lease.
const behindLeaseDivisor = 2

// Stream describes the inner transport to one follower.
type Stream struct {
	// Heard is when the follower last answered. Blocked says that the silence is longer than loss explains.
	Heard   time.Time
	Blocked bool
	// Behind says that the follower has stored nothing of what it was sent, for as long as raft's lease lasts.
	Behind bool
}

// Stream describes the inner transport to a follower. For any other server it returns the zero value.
func (g *Reign) Stream(id raft.ServerID) Stream {
	g.mu.Lock()
	defer g.mu.Unlock()
	f := g.followers[id]
	if f == nil {
		return Stream{}
	}
	now, guarded := time.Now(), !g.over && g.gate.guarded
	return Stream{f.innerHeard, guarded && !f.innerWorks(now), guarded && f.behind(now)}
}

func (f *follower) behind(now time.Time) bool {
	return !f.owedSince.IsZero() && now.Sub(f.owedSince) > f.trust()+f.lease/behindLeaseDivisor
}

// A standing is how the leader stands with the other voters.
type standing struct {
	cutOff      bool // raft would find that its lease has run out, if it looked
	replaceable bool // the other voters could elect a leader without this one
}

func (g *Reign) standing() standing {
	g.mu.Lock()
	defer g.mu.Unlock()
	now, needed := time.Now(), g.gate.promises.Needed()
	heard := g.count(func(f *follower) bool { return now.Sub(f.innerHeard) < f.trust()+f.lease })
	alive := g.count(func(f *follower) bool { return now.Before(g.gate.promises.End(string(f.server.ID))) })
	return standing{cutOff: g.begun && heard < needed, replaceable: alive > needed}
}

func (g *Reign) answeredSince(mark heartbeat.Mark) bool {
	return g.count(func(f *follower) bool { return f.confirmed > mark }) >= g.gate.promises.Needed()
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
