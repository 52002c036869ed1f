package telemetry

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// A finding is what one report shows about one fault.
type finding uint8

const (
	absent  finding = iota // the fault does not show, but the peer may just be down
	unclear                // the report adds nothing to the last one
	faulty
	cured
)

// streaks counts, by peer, the reports in a row that have shown a fault.
type streaks map[string]int

// note carries a peer's streak over from former. A fault begins when it has shown in
// enough reports, and then ends only when it is seen to be cured.
func (s streaks) note(former streaks, id string, found finding, enough int) (began, ended bool) {
	const warned = -1
	switch n := former[id]; {
	case found == cured:
		return false, n == warned
	case n == warned || found == unclear:
		s[id] = n
	case found == faulty && n+1 >= enough:
		s[id] = warned
		return true, false
	case found == faulty:
		s[id] = n + 1
	}
	return false, false
}

// judgeUDP says whether a live follower is silent on UDP. A follower that has stopped
// looks the same for HeartbeatTimeout, so only answers given during the silence count.
func (m *Monitor) judgeUDP(leads bool, peer heartbeat.PeerStatus, stream Stream) finding {
	heard, silent := m.heardOffUDP[peer.ID]
	switch {
	case leads && onUDP(peer):
		return cured
	case !leads || !stream.Answers:
		return absent
	case peer.Carried || silent && stream.Heard.After(heard):
		return faulty
	}
	return unclear
}

// judgeInner says whether a follower that answers on UDP is silent on the inner transport.
func judgeInner(leads bool, peer heartbeat.PeerStatus, stream Stream) finding {
	switch {
	case leads && !stream.Blocked:
		return cured
	case leads && onUDP(peer):
		return faulty
	}
	return absent
}

func onUDP(peer heartbeat.PeerStatus) bool { return peer.Reachable && !peer.Carried }

// The heartbeat layer counts a follower as reachable for this many of its time-outs or
// intervals after its last answer, whichever is longer. These must match the layer's.
const (
	reachableTimeouts  = 2
	reachableIntervals = 8
)

// lingering returns for how many reports a follower that has stopped still counts as reachable.
func lingering(peer heartbeat.PeerStatus) int {
	return int(max(reachableTimeouts*peer.Params.Timeout, reachableIntervals*peer.Params.Interval) / Every)
}

// watchPaths warns once of a live peer that answers on only one transport, and says
// when it answers on both again.
func (m *Monitor) watchPaths(s Status) {
	offUDP, offInner, heardOffUDP := make(streaks), make(streaks), make(map[string]time.Time)
	for i, peer := range s.Layer.Peers {
		stream := s.Streams[i]
		if s.Leads && !onUDP(peer) {
			heardOffUDP[peer.ID] = stream.Heard
		}
		found := m.judgeUDP(s.Leads, peer, stream)
		if s.Socketless && s.Leads && peer.Carried {
			found = cured
		}
		switch began, ended := offUDP.note(m.offUDP, peer.ID, found, warnAfter); {
		case began && s.Socketless:
			m.fallbacks.Add(1)
			m.log.Warn("peer answers no datagram, so it gets stock heartbeats; check that the peer runs the plugin, and that the keys match",
				"peer", peer.ID, "address", peer.Addr)
		case ended && s.Socketless:
			m.log.Info("peer answers datagrams again", "peer", peer.ID, "address", peer.Addr)
		case began:
			m.warnOffUDP(peer)
		case ended:
			m.log.Info("peer answers on UDP again", "peer", peer.ID, "address", peer.Endpoint)
		}
		switch began, ended := offInner.note(m.offInner, peer.ID, judgeInner(s.Leads, peer, stream), warnAfter+lingering(peer)); {
		case began:
			m.log.Warn("peer answers on UDP but not on raft's transport, so it gets no entries; check TCP to it", "peer", peer.ID, "address", peer.Addr)
		case ended:
			m.log.Info("peer answers on raft's transport again", "peer", peer.ID, "address", peer.Addr)
		}
	}
	m.offUDP, m.offInner, m.heardOffUDP = offUDP, offInner, heardOffUDP
}

func (m *Monitor) warnOffUDP(peer heartbeat.PeerStatus) {
	m.fallbacks.Add(1)
	instead := "so it gets stock heartbeats"
	if peer.Carried {
		instead = "so its datagrams take raft's transport"
	}
	switch {
	case peer.Err != nil:
		m.log.Warn("cannot find the peer's UDP address, "+instead+"; check its raft address, or set Config.Resolve",
			"peer", peer.ID, "address", peer.Addr, "error", peer.Err)
	case peer.Carried:
		m.log.Warn("peer does not answer on UDP, "+instead+"; open the port both ways for steadier and cheaper heartbeats",
			"peer", peer.ID, "address", peer.Endpoint)
	default:
		m.log.Warn("peer does not answer on UDP, "+instead+"; check that the peer runs the plugin, that the keys match, "+
			"and that the port is open both ways", "peer", peer.ID, "address", peer.Endpoint)
	}
}
