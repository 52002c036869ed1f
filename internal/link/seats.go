package link

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// seats says where a member is called. A seat is a member's place in the configuration: its
// address, and the ID by which an address provider knows that. Servers that restart can land
// in each other's seats. A seat that is occupied by another member points to that member's
// own, and following such pointers leads through any shuffle to the member that is sought.
type seats struct {
	home    raft.Server     // its own
	seat    raft.Server     // where it is called next
	proven  raft.Server     // where it last answered
	sighted raft.Server     // where it has answered a call that was meant for another, or zero
	missed  []raft.ServerID // the seats of this search, so that it never runs in a circle

	readdressed time.Time // when the configuration last changed its address
}

// configure sets the member's own seat, and forgets those that are no longer among the servers.
func (s *seats) configure(home raft.Server, servers []raft.Server) {
	kept := func(seat raft.Server) bool {
		now, found := raftfacts.Find(servers, seat.ID)
		return seat.ID != home.ID && found && now.Address == seat.Address
	}
	if home.Address != s.home.Address || !kept(s.seat) {
		s.seat = home
	}
	if home.Address != s.home.Address || !kept(s.proven) {
		s.proven = home
	}
	s.home, s.sighted = home, raft.Server{}
}

// where returns where a call goes that raft addressed at the given time.
func (s *seats) where(target raft.ServerAddress, addressed time.Time) raft.Server {
	if s.seat.ID != s.home.ID || s.readdressed.After(addressed) {
		return s.seat
	}
	return raft.Server{ID: s.home.ID, Address: target}
}

// miss notes that the member was not at a seat. occupant is the home of the member that was, or zero.
func (s *seats) miss(seat, occupant raft.Server) {
	if seat.ID != s.seat.ID {
		return // another call has moved on already
	}
	s.missed = append(s.missed, seat.ID)
	switch {
	case s.sighted.ID != "" && !slices.Contains(s.missed, s.sighted.ID):
		s.seat, s.sighted = s.sighted, raft.Server{}
	case occupant.ID != "" && !slices.Contains(s.missed, occupant.ID):
		s.seat = occupant
	default:
		s.seat, s.missed = s.home, nil
	}
}

// sight notes that the member has answered at another's seat. While it answers where it is
// called too, that one is a clone.
func (s *seats) sight(seat raft.Server, missing bool) {
	s.sighted = seat
	if missing {
		s.trySighted()
	}
}

// trySighted sends the next call to where the member was sighted, if it was.
func (s *seats) trySighted() {
	if s.sighted.ID != "" {
		s.seat, s.sighted, s.missed = s.sighted, raft.Server{}, nil
	}
}

// prove notes that the member has answered at a seat, and reports whether that is news.
func (s *seats) prove(seat raft.Server) (moved bool) {
	moved = seat.ID != s.proven.ID
	s.sighted, s.missed = raft.Server{}, nil
	if moved {
		s.seat, s.proven = seat, seat
	}
	return moved
}

// lastSeen returns where the member has last answered, given where raft would call it.
func (s *seats) lastSeen(to raft.Server) raft.Server {
	if s.proven.ID != to.ID {
		return s.proven
	}
	return to
}
