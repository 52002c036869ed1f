package history

import (
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// usualPath is taken for granted, so that a healthy start or join is no event.
const usualPath = "udp"

// A Sample is a server's conditions at one time.
type Sample struct {
	Term       uint64
	Allowances heartbeat.Allowances
	// Unarmed says why fast failover is not armed, and is empty if it is.
	Unarmed string
	// Paths has an entry for each other member.
	Paths []Path
}

// A Path is the way of heartbeats to or from a member. Way is empty if that is
// unclear, or if neither of the two leads the other.
type Path struct {
	Peer raft.ServerID
	Way  string
}

// Conditions finds the changes from sample to sample. The zero value is ready.
type Conditions struct {
	allowances heartbeat.Allowances
	unarmed    steady
	paths      map[raft.ServerID]steady
}

// steady passes a value on once two samples in a row have shown it, since every election shakes all of them for a moment.
type steady struct {
	last, told     string
	sampled, known bool
}

func (s *steady) changesTo(value string) bool {
	news := s.sampled && value == s.last && (!s.known || value != s.told)
	if s.last, s.sampled = value, true; news {
		s.told, s.known = value, true
	}
	return news
}

// Look is called about once a second, and returns what has changed.
func (c *Conditions) Look(now time.Time, s Sample) (events []event.Event) {
	add := func(e event.Event) {
		e.Time, e.Term = now, s.Term
		events = append(events, e)
	}
	if s.Allowances != c.allowances {
		c.allowances = s.Allowances
		add(event.Event{Kind: event.AllowanceChanged, PauseAllowance: s.Allowances.Pause, FreezeAllowance: s.Allowances.Freeze})
	}

	if c.paths == nil {
		c.paths = make(map[raft.ServerID]steady)
	}
	maps.DeleteFunc(c.paths, func(id raft.ServerID, _ steady) bool {
		return !slices.ContainsFunc(s.Paths, func(p Path) bool { return p.Peer == id })
	})
	for _, p := range s.Paths {
		way, known := c.paths[p.Peer]
		if !known {
			way = steady{told: usualPath, known: true}
		}
		if p.Way == "" {
			way.sampled = false
		} else if way.changesTo(p.Way) {
			add(event.Event{Kind: event.PathChanged, Peer: p.Peer, Path: p.Way})
		}
		c.paths[p.Peer] = way
	}

	switch changed := c.unarmed.changesTo(s.Unarmed); {
	case changed && s.Unarmed == "":
		add(event.Event{Kind: event.Armed})
	case changed:
		add(event.Event{Kind: event.Disarmed, Reason: s.Unarmed})
	}
	return events
}
