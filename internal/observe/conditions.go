package observe

import (
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// Every is how often conditions are sampled and metrics are sent.
const Every = time.Second

// Each election or restart shakes all conditions for a moment. So a change must show in
// this many samples in a row to be an event, and a fault in this many to be worth a warning.
const eventAfter, warnAfter = 2, 3

// What a leader logs of a follower.
const (
	mended     = "peer answers as it should again"
	offInner   = "peer answers on UDP but not on raft's transport, so it gets no entries; check TCP to it"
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
	// Led says that this server leads the peer and sends it datagrams, and Blocked that an answer on the inner transport is overdue.
	Led, Blocked bool
}

// Conditions records the changes from sample to sample, and warns of a live follower that answers on only one transport.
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
	peers      map[string]*peerConditions
}

type peerConditions struct{ path, fault steady }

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
func (c *Conditions) Look(term uint64, allowances heartbeat.Allowances, unarmed string, links []Link) {
	if allowances != c.allowances {
		c.allowances = allowances
		c.Journal.Record(term, event.Event{Kind: event.AllowanceChanged, PauseAllowance: allowances.Pause, FreezeAllowance: allowances.Freeze})
	}

	members := map[string]*peerConditions{}
	for _, link := range links {
		peer := c.peers[link.ID]
		if peer == nil { // a healthy start or join is no news
			peer = &peerConditions{steady{told: "udp"}, steady{told: mended}}
		}
		members[link.ID] = peer
		moved := peer.path.sample(link.Path, eventAfter)
		if moved {
			c.Journal.Record(term, event.Event{Kind: event.PathChanged, Peer: raft.ServerID(link.ID), Path: link.Path})
		}
		c.warn(&peer.fault, link)
	}
	c.peers = members

	kind := event.Armed
	if unarmed != "" {
		kind = event.Disarmed
	}
	news := c.reason.sample(string(kind)+unarmed, eventAfter)
	if news {
		c.Journal.Record(term, event.Event{Kind: kind, Reason: unarmed})
	}
}

func onUDP(peer heartbeat.PeerStatus) bool { return peer.Reachable && !peer.Carried }

// fault returns what is to be logged of a link. It is empty if the peer may just be down.
func (c *Conditions) fault(link Link) string {
	usual := onUDP(link.PeerStatus) || c.Socketless && link.Carried
	// A peer that has stopped still counts as reachable for a while.
	lingers := link.Reachable && time.Since(link.Heard) >= Every
	mayBeDown := link.Path == "" || link.Path == "none" || lingers
	switch {
	case !link.Led || mayBeDown:
		return ""
	case onUDP(link.PeerStatus) && link.Blocked:
		return offInner
	case usual:
		return mended
	case c.Socketless:
		return noDatagram
	case link.Err != nil:
		return unresolved
	case link.Carried:
		return onCarrier
	}
	return offUDP
}

// warn logs a fault once it has lasted, and its end at once.
func (c *Conditions) warn(state *steady, link Link) {
	fault, enough := c.fault(link), warnAfter
	if fault == mended {
		enough = 1
	}
	news := state.sample(fault, enough)
	if !news {
		return
	}
	log := c.Log.With("peer", link.ID, "address", link.Addr)
	switch fault {
	case mended:
		log.Info(fault)
	case offInner:
		log.Warn(fault)
	case unresolved:
		c.Fallbacks.Add(1)
		log.Warn(fault, "error", link.Err)
	default:
		c.Fallbacks.Add(1)
		log.Warn(fault, "endpoint", link.Endpoint)
	}
}
