package dynatune

import (
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/observe"
	"github.com/raftdynatune/raft-dynatune/internal/office"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// Status is what the plugin sees on one node.
type Status struct {
	// Mode is the mode in force.
	Mode   Mode
	State  raft.RaftState
	Term   uint64
	Leader raft.ServerID
	// Armed says that, as far as this node can tell, succession would replace
	// the leader if it failed now. If not, Reason says why.
	Armed  bool
	Reason string
	// Backstop says that the plugin has switched itself off on this node, since a quorum
	// answered and still nothing committed. It comes back once a leader has been steady.
	Backstop bool
	// LastCause says why this node last suspected a leader. It is empty if it never has.
	LastCause heartbeat.Cause
	// Allowances are how long a silent leader is now waited for, if Et is shorter.
	Allowances heartbeat.Allowances
	// FailureTolerance is how many more voters could fail and leave a quorum that answers and keeps
	// up. A follower has it from its leader's heartbeats. It is 0 unless FailureToleranceKnown is set.
	// It can be seconds old, so ask [Watcher.Drain] before you stop a server.
	FailureTolerance      int
	FailureToleranceKnown bool
	// Peers are the other servers, sorted by ID.
	Peers    []PeerStatus
	Counters Counters
	// Ineffective lists the settings that are set on this node and have no effect.
	Ineffective []IneffectiveSetting
	// Limitations say what this node cannot do with its raft address or its ProtocolVersion, and the cure.
	Limitations []string
	// Events are the latest 64 events about elections and outages, and the latest 64 others, oldest first.
	Events []Event
}

// An Event is something that this server has seen happen, and why. Package [event] has its fields, kinds and causes.
type Event = event.Event

// Path names the way by which heartbeats pass between two nodes.
type Path string

const (
	// PathUDP is the plugin's own socket.
	PathUDP Path = "udp"
	// PathCarrier is the wrapped transport, carrying the plugin's datagrams.
	PathCarrier Path = "carrier"
	// PathInner is the wrapped transport, as in stock raft.
	PathInner Path = "inner"
	// PathNone says that the peer is not heard. Non-voters exchange nothing
	// with other followers, so between them it is no fault.
	PathNone Path = "none"
)

// PeerStatus describes the path to one peer. The leader has all figures for
// each follower, and a follower for its leader. Between voters that follow,
// only RTT is measured.
type PeerStatus struct {
	ID      raft.ServerID
	Address raft.ServerAddress
	Voter   bool
	Path    Path
	// Tuned is false while Interval and Timeout are the configured values.
	Tuned bool
	// RTT and Deviation are the mean and standard deviation of the round trip.
	RTT, Deviation time.Duration
	// Loss is the share of heartbeats lost, from 0 to 1.
	Loss float64
	// K heartbeats, one every Interval (h), are due within Timeout (Et).
	K                 int
	Interval, Timeout time.Duration
	// Lag is how many committed entries the peer has not confirmed. It is 0 unless LagKnown is set. A
	// leader knows it for each peer that has answered in its term, and a follower only for its leader.
	Lag      uint64
	LagKnown bool
}

// Counters count events since the Transport was created.
type Counters struct {
	// Suspicions is how often this node has begun to suspect a leader, or seen one transfer.
	Suspicions uint64
	// Causes splits them up.
	Causes heartbeat.Causes
	// Needless is how often it has replaced a silent leader that then came back,
	// within twice HeartbeatTimeout.
	Needless uint64
	// Successions is how often it has stood for election as the successor.
	Successions uint64
	// Fallbacks is how often, as leader, it has found that a live peer does not
	// answer on UDP.
	Fallbacks uint64
	// Reloads is how often the watcher has changed raft's time-outs.
	Reloads uint64
	// Backstops is how often the backstop has switched the plugin off.
	Backstops uint64
	// Dropped is how many datagrams it has discarded.
	Dropped uint64
	// MissedEvents is how many events Config.OnEvent was too slow for, or panicked at.
	MissedEvents uint64
}

// Status returns the plugin's present view. It does not block.
func (t *Transport) Status() Status {
	s := t.look().Status
	s.Ineffective, s.Events = t.cfg.ineffective(t.socketless, t.unsent), t.journal.Events()
	s.Limitations = slices.Clone(t.limitations)
	return s
}

// CollectMetrics gives sink every metric once, before it returns, for hosts whose metrics are
// scraped. Each counter is raised by its whole count, so the sink should be a new one.
// [Config.Metrics] is not affected. A float32 rounds a count above 2^24, so a sink that has
// the method SetCounter(key []string, total uint64, labels []Label) gets its counters through that.
func (t *Transport) CollectMetrics(sink MetricSink) {
	t.look().send(observe.NewMetrics(sink, t.cfg.Labels))
}

func (s sight) send(m *observe.Metrics) {
	m.Layer(s.layer)
	m.Flag("armed", s.Armed)
	m.Flag("backstop", s.Backstop)
	m.Count("successions", s.Counters.Successions)
	m.Count("fallbacks", s.Counters.Fallbacks)
	m.Count("backstops", s.Counters.Backstops)
	m.Count("reloads", s.Counters.Reloads)
	m.Count("missed_events", s.Counters.MissedEvents)
}

// A sight is a status, and what that was made from.
type sight struct {
	Status
	view  *guard.View
	layer heartbeat.Status
	reign *office.Reign // nil unless this server leads
}

func (t *Transport) look() sight {
	layer, cur := t.layer.Status(), t.current() // in this order, so that there is a raft if there are peers
	s := sight{layer: layer, view: t.guard.View()}
	s.Status = Status{
		Mode: cur.mode, Backstop: cur.blamed != nil, LastCause: layer.LastCause, Allowances: layer.Allowances, Peers: []PeerStatus{},
		Counters: Counters{
			Suspicions: layer.Suspicions, Causes: layer.Causes, Needless: layer.Needless, Successions: t.office.Successions.Load(),
			Fallbacks: t.conditions.Fallbacks.Load(), Backstops: t.office.Backstop.Uses(), Dropped: layer.Drops.Total(),
			MissedEvents: t.journal.Missed(),
		},
	}
	if cur.watcher != nil {
		s.State, s.Term = s.view.Raft.State(), s.view.Raft.CurrentTerm()
		_, s.Leader = s.view.Raft.LeaderWithID()
		s.Counters.Reloads = cur.watcher.reloads.Load()
	}
	if s.State == raft.Leader {
		s.reign = t.office.Reign()
	}
	if s.reign != nil {
		s.FailureTolerance, s.FailureToleranceKnown = s.reign.FailureTolerance()
	}
	for _, peer := range layer.Peers {
		p := PeerStatus{
			ID: raft.ServerID(peer.ID), Address: raft.ServerAddress(peer.Addr), Voter: !peer.NonVoter, Path: PathNone,
			Tuned: peer.Params.Tuned && peer.Reachable, RTT: peer.Params.RTT, Deviation: peer.Params.Deviation,
			Loss: peer.Params.Loss, K: peer.Params.K, Interval: peer.Params.Interval, Timeout: peer.Params.Timeout,
		}
		stream := s.stream(p.ID)
		switch {
		case peer.Carried:
			p.Path = PathCarrier
		case peer.Reachable:
			p.Path = PathUDP
		case time.Since(stream.Heard) < s.view.Timeouts.Heartbeat:
			p.Path = PathInner
		}
		if stream.Known {
			committed := s.view.Raft.CommitIndex()
			p.Lag, p.LagKnown = committed-min(committed, stream.Stored.Index), true
		} else if s.State == raft.Follower && p.ID == s.Leader {
			p.LagKnown = p.Path != PathNone
			if peer.Reachable && layer.Term == s.Term {
				s.FailureTolerance, s.FailureToleranceKnown = layer.FailureTolerance, layer.FailureToleranceKnown
			}
		}
		s.Peers = append(s.Peers, p)
	}
	s.Reason = t.whyUnarmed(cur, s)
	s.Armed = s.Reason == ""
	return s
}

// stream describes the inner transport to a peer. It is zero unless one of the two leads the other.
func (s sight) stream(peer raft.ServerID) (stream office.Stream) {
	if s.reign != nil {
		return s.reign.Stream(peer)
	}
	if peer == s.Leader {
		stream.Heard = s.view.Raft.LastContact()
	}
	return stream
}

func (t *Transport) whyUnarmed(cur state, s sight) string {
	follows := s.State != raft.Leader
	switch impossible := t.impossible(cur); {
	case t.work.Stopped():
		return "the node has shut down"
	case cur.watcher == nil:
		return "Watch has not been called"
	case impossible != nil:
		return impossible.Error()
	case cur.mode != ModeOn:
		return "the mode is " + cur.mode.String()
	case t.cfg.DisableSuccession:
		return "Config.DisableSuccession is set"
	case s.Leader == "":
		return "there is no leader"
	case follows && !raftfacts.HasVote(s.view.Servers, t.cfg.Raft.LocalID):
		return "this node is not a voter"
	}

	ready := 0
	if follows {
		ready++ // this node
	}
	for _, peer := range s.layer.Peers {
		id := raft.ServerID(peer.ID)
		if id == s.Leader && !peer.Reachable {
			return "the leader's heartbeats do not arrive on UDP or the carrier"
		}
		stream := s.stream(id)
		stores := !stream.Blocked && !stream.Behind
		alert := peer.Armed || follows && peer.Reachable // only the leader knows who is tuned
		if id != s.Leader && !peer.NonVoter && stores && alert {
			ready++
		}
	}
	switch quorum := raftfacts.Voters(s.view.Servers)/2 + 1; {
	case follows && s.layer.Passive:
		return "the leader only observes"
	case follows && !s.layer.Armed:
		return "the path from the leader is still being measured"
	case ready < quorum:
		return fmt.Sprintf("a successor needs %d voters besides the leader that are tuned, reachable and storing its entries, and there are %d", quorum, ready)
	}
	return ""
}

// report samples the status, and sends metrics and warnings. It has a
// goroutine of its own, so that a slow sink or log delays no failover.
func (t *Transport) report() {
	for _, s := range t.cfg.ineffective(t.socketless, t.unsent) {
		t.log.Warn("a setting has no effect", "setting", s.Setting, "reason", s.Reason)
	}
	for _, limitation := range t.limitations {
		t.log.Warn(limitation)
	}
	metrics, ticks := observe.NewMetrics(t.cfg.Metrics, t.cfg.Labels), time.Tick(observe.Every)
	for {
		select {
		case <-t.work.Done():
			return
		case <-ticks:
		}
		s := t.look()
		var links []observe.Link
		for i, peer := range s.Peers {
			link := observe.Link{PeerStatus: s.layer.Peers[i], Led: s.reign != nil && s.Mode != ModeOff}
			related := s.reign != nil || peer.ID == s.Leader
			// A peer that has stopped shows as PathInner for HeartbeatTimeout, so that path counts only with a fresh answer.
			stale := peer.Path == PathInner && time.Since(s.stream(peer.ID).Heard) >= observe.Every
			if related && !stale {
				link.Path = string(peer.Path)
			}
			links = append(links, link)
		}
		t.conditions.Look(s.Allowances, s.Reason, links)
		s.send(metrics)
	}
}

// noteLeader runs on the control loop, which each change of leader or suspicion wakes. The layer
// follows the leader in every mode, and also while a hung disk keeps raft from doing so.
func (t *Transport) noteLeader() {
	hindsight, now := t.layer.Hindsight(), time.Now()
	if t.work.Stopped() { // a leader's farewell at its shutdown is no outage of its own
		return
	}
	servers := t.guard.View().Servers
	var held office.Support
	if reign := t.office.Reign(); reign != nil {
		held = reign.Support(now)
		held.Resigned = held.Resigned || !raftfacts.HasVote(servers, t.cfg.Raft.LocalID)
	}
	t.journal.Look(now, hindsight, held, t.removed(servers))
}
