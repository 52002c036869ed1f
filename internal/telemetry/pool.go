package telemetry

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// The carrier mostly reuses its connections with a MaxPool of nearPool, up to a round trip of
// nearRTT. On a longer path more datagrams are in flight at once, and it needs farPool.
// docs/settings.md has the measurements.
const (
	nearRTT  = 10 * time.Millisecond
	nearPool = 2
	farPool  = 3
)

// poolNeeded returns the least MaxPool with which the carrier mostly reuses its
// connections.
func poolNeeded(rtt time.Duration) int {
	if rtt > nearRTT {
		return farPool
	}
	return nearPool
}

// WatchPool warns, once in the monitor's life, if a peer stays on the carrier and the inner
// transport keeps too few connections for the carrier. poolSize is asked only about such a peer.
func (m *Monitor) WatchPool(peers []heartbeat.PeerStatus, poolSize func() (size int, known bool)) {
	carried := make(streaks)
	for _, peer := range peers {
		if !peer.Carried || m.warnedOfPool {
			continue
		}
		if carried[peer.ID] = m.carried[peer.ID] + 1; carried[peer.ID] < warnAfter {
			continue
		}
		needed := poolNeeded(peer.Params.RTT)
		if size, known := poolSize(); known && size < needed {
			m.warnedOfPool = true
			m.log.Warn("datagrams take raft's transport, whose MaxPool is too small for them, so new connections are opened all the time; "+
				"raise MaxPool, or open the UDP port", "MaxPool", size, "least", needed, "peer", peer.ID)
		}
	}
	m.carried = carried
}
