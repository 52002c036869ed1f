package dynatune

import (
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/telemetry"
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
	// Events are the latest 64 events about elections and outages, and the latest 64 others, oldest first.
	Events []Event
}

// An IneffectiveSetting is a field of [Config] that is set but has no effect. Its Setting
// is the field's name, such as "Tuning.Floor", and its Reason says why.
type IneffectiveSetting = telemetry.IneffectiveSetting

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
	s, _ := t.status()
	s.Events = t.journal.events()
	return s
}

func (t *Transport) status() (Status, telemetry.Status) {
	cur, layer := t.current(), t.layer.Status()
	s := Status{Mode: cur.mode, Backstop: cur.blamed != nil, LastCause: layer.LastCause, Allowances: layer.Allowances, Peers: make([]PeerStatus, len(layer.Peers))}
	s.Counters = Counters{
		Suspicions: layer.Suspicions, Causes: layer.Causes, Needless: layer.Needless, Successions: t.driver.Successions(),
		Fallbacks: t.monitor.Fallbacks(), Backstops: t.backstop.Uses(), Dropped: layer.Drops.Total(),
		MissedEvents: t.journal.feed.Missed(),
	}
	s.Ineffective = t.cfg.ineffective(t.socketless, t.unsent)
	var recently time.Time
	if cur.raft != nil {
		s.State, s.Term = cur.raft.State(), cur.raft.CurrentTerm()
		_, s.Leader = cur.raft.LeaderWithID()
		s.Counters.Reloads = cur.watcher.reloadCount()
		recently = time.Now().Add(-cur.watcher.timeouts().Heartbeat)
	}
	streams := make([]telemetry.Stream, len(layer.Peers))
	for i, peer := range layer.Peers {
		p := PeerStatus{
			ID: raft.ServerID(peer.ID), Address: raft.ServerAddress(peer.Addr), Voter: !peer.NonVoter, Path: PathNone,
			Tuned: peer.Params.Tuned && peer.Reachable, RTT: peer.Params.RTT, Deviation: peer.Params.Deviation,
			Loss: peer.Params.Loss, K: peer.Params.K, Interval: peer.Params.Interval, Timeout: peer.Params.Timeout,
		}
		if s.State == raft.Leader && cur.reign != nil {
			stream := cur.reign.Stream(p.ID)
			streams[i] = telemetry.Stream{Heard: stream.Heard, Answers: stream.Heard.After(recently), Blocked: stream.Blocked, Behind: stream.Behind}
		} else if p.ID == s.Leader {
			streams[i].Answers = cur.raft.LastContact().After(recently)
		}
		if peer.Carried {
			p.Path = PathCarrier
		} else if peer.Reachable {
			p.Path = PathUDP
		} else if streams[i].Answers {
			p.Path = PathInner
		}
		s.Peers[i] = p
	}
	s.addMargins(cur, layer)
	s.Reason = t.whyUnarmed(cur, s, layer, streams)
	s.Armed = s.Reason == ""
	return s, telemetry.Status{
		Layer: layer, Streams: streams, Socketless: t.socketless, Armed: s.Armed, Leads: s.State == raft.Leader && s.Mode != ModeOff,
		Successions: s.Counters.Successions, Reloads: s.Counters.Reloads, Backstop: s.Backstop, Backstops: s.Counters.Backstops,
		MissedEvents: s.Counters.MissedEvents,
	}
}

func (t *Transport) whyUnarmed(cur state, s Status, layer heartbeat.Status, streams []telemetry.Stream) string {
	leads := s.State == raft.Leader
	switch impossible := t.impossible(cur); {
	case t.work.Stopped():
		return "the node has shut down"
	case cur.raft == nil:
		return "Watch has not been called"
	case impossible != nil:
		return impossible.Error()
	case cur.mode != ModeOn:
		return "the mode is " + cur.mode.String()
	case t.cfg.DisableSuccession:
		return "Config.DisableSuccession is set"
	case s.Leader == "":
		return "there is no leader"
	}

	voters, ready := 0, 0
	for _, server := range cur.servers {
		if server.Suffrage == raft.Voter {
			voters++
			if !leads && server.ID == t.cfg.Raft.LocalID {
				ready++
			}
		}
	}
	if !leads && ready == 0 {
		return "this node is not a voter"
	}
	for i, peer := range layer.Peers {
		switch {
		case peer.ID == string(s.Leader) && !peer.Reachable:
			return "the leader's heartbeats do not arrive on UDP or the carrier"
		case streams[i].Blocked || streams[i].Behind:
		case peer.ID != string(s.Leader) && !peer.NonVoter && (peer.Armed || !leads && peer.Reachable):
			ready++
		}
	}
	switch quorum := voters/2 + 1; {
	case !leads && layer.Passive:
		return "the leader only observes"
	case !leads && !layer.Armed:
		return "the path from the leader is still being measured"
	case ready < quorum:
		return fmt.Sprintf("a successor needs %d voters besides the leader that are tuned, reachable and storing its entries, and there are %d", quorum, ready)
	}
	return ""
}
