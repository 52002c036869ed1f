package observe

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// Every is how often conditions are sampled and metrics are sent.
const Every = time.Second

// Each election or restart shakes all conditions for a moment. So a change must show in this many samples in a row.
// The change to the carrier passes through stock heartbeats, for 2.5 s at a round trip of 300 ms.
const reasonAfter, pathAfter, innerAfter = 2, 2, 4

// What a leader logs of a follower.
const (
	unresolved = "cannot find the peer's UDP address; check its raft address, or set Config.Resolve"
	onCarrier  = "peer does not answer on UDP, so its datagrams take raft's transport; open the port both ways for steadier and cheaper heartbeats"
	offUDP     = "peer does not answer on UDP, so it gets stock heartbeats; check that the peer runs the plugin, that the keys match, and that the port is open both ways"
	noDatagram = "peer answers no datagram, so it gets stock heartbeats; check that the peer runs the plugin, and that the keys match"
)

// A Link is the way between a leader and a follower, as one of them sees it.
type Link struct {
	heartbeat.PeerStatus
	// Path is a value of dynatune.Path. It is empty if that is unclear, or if neither server leads the other.
	Path string
	// Led says that this server leads the peer and sends it datagrams.
	Led bool
}

// Conditions records the changes from sample to sample, and warns of a live follower that does not answer on UDP.
// One goroutine calls Look, and any may read Fallbacks.
type Conditions struct {
	Journal *Journal
	Log     hclog.Logger
	// Socketless says that this server has no UDP socket, so the carrier is no fault.
	Socketless bool
	// Fallbacks counts the times that a live follower was found silent on UDP.
	Fallbacks atomic.Uint64

	allowances heartbeat.Allowances
	reason     steady
	paths      map[string]*steady
}

// steady filters the samples of one condition.
type steady struct {
	told, last string
	streak     int
}

// sample takes a value, and reports whether that has now lasted long enough to be told. An empty value shows nothing.
func (s *steady) sample(value string, enough int) (news bool) {
	if value != s.last {
		s.last, s.streak = value, 0
	}
	s.streak++
	if value == "" || value == s.told || s.streak < enough {
		return false
	}
	s.told = value
	return true
}

// Look takes a sample. unarmed says why fast failover is not armed, and is empty if it is. Each other member has a link.
func (c *Conditions) Look(allowances heartbeat.Allowances, unarmed string, links []Link) {
	if allowances != c.allowances {
		c.allowances = allowances
		c.Journal.Record(event.Event{Kind: event.AllowanceChanged, PauseAllowance: allowances.Pause, FreezeAllowance: allowances.Freeze})
	}

	paths := map[string]*steady{}
	for _, link := range links {
		paths[link.ID] = cmp.Or(c.paths[link.ID], &steady{told: "udp"}) // a healthy start or join is no news
		enough := pathAfter
		if link.Path == "inner" {
			enough = innerAfter
		}
		moved := paths[link.ID].sample(link.Path, enough)
		if moved {
			c.Journal.Record(event.Event{Kind: event.PathChanged, Peer: raft.ServerID(link.ID), Path: link.Path})
			c.warn(link)
		}
	}
	c.paths = paths

	kind := event.Armed
	if unarmed != "" {
		kind = event.Disarmed
	}
	news := c.reason.sample(string(kind)+unarmed, reasonAfter)
	if news {
		c.Journal.Record(event.Event{Kind: kind, Reason: unarmed})
	}
}

// warn logs a follower's new path, if that is a fault.
func (c *Conditions) warn(link Link) {
	fault := link.Path == "inner" || link.Path == "carrier" && !c.Socketless
	if !link.Led || !fault {
		return
	}
	c.Fallbacks.Add(1)
	switch log := c.Log.With("peer", link.ID, "address", link.Addr); {
	case c.Socketless:
		log.Warn(noDatagram)
	case link.Err != nil:
		log.Warn(unresolved, "error", link.Err)
	case link.Carried:
		log.Warn(onCarrier, "endpoint", link.Endpoint)
	default:
		log.Warn(offUDP, "endpoint", link.Endpoint)
	}
}
