package telemetry

import "github.com/raftdynatune/raft-dynatune/heartbeat"

// streaks counts, by peer, the reports in a row that have shown a fault.
type streaks map[string]int

// note carries a peer's streak over from former. A fault begins when it has lasted,
// and then ends only when it is seen to be cured.
func (s streaks) note(former streaks, id string, faulty, cured bool) (began, ended bool) {
	n := former[id]
	switch {
	case faulty:
		s[id] = n + 1
		return n+1 == warnAfter, false
	case n >= warnAfter && !cured:
		s[id] = n
	}
	return false, cured && n >= warnAfter
}

// watchPaths warns once of a live peer that answers on only one transport, and says
// when it answers on both again.
func (m *Monitor) watchPaths(s Status) {
	offUDP, offInner := make(streaks), make(streaks)
	for i, peer := range s.Layer.Peers {
		stream, udp := s.Streams[i], peer.Reachable && !peer.Carried
		switch began, ended := offUDP.note(m.offUDP, peer.ID, s.Leads && !udp && stream.Answers, s.Leads && udp); {
		case began:
			m.warnOffUDP(peer)
		case ended:
			m.log.Info("peer answers on UDP again", "peer", peer.ID, "address", peer.Endpoint)
		}
		switch began, ended := offInner.note(m.offInner, peer.ID, s.Leads && udp && stream.Blocked, s.Leads && !stream.Blocked); {
		case began:
			m.log.Warn("peer answers on UDP but not on raft's transport, so it gets no entries; check TCP to it", "peer", peer.ID, "address", peer.Addr)
		case ended:
			m.log.Info("peer answers on raft's transport again", "peer", peer.ID, "address", peer.Addr)
		}
	}
	m.offUDP, m.offInner = offUDP, offInner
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
