package link

import (
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// seats says where a member is called. A seat is a member's place in the configuration: its
// address, and the ID by which an address provider knows that. Servers that restart can land
// in each other's seats. A seat that is occupied by another member points to that member's
// own, and following such pointers leads through any shuffle to the member that is sought.
type seats struct {
	home   raft.Server   // its own
	seat   raft.Server   // where it is called next
	proven raft.Server   // where it last answered
	missed []raft.Server // the seats of this search, so that it never runs in a circle
}

// occupantIn returns the server that has answered in another's place, if an error names one.
func occupantIn(err error) raft.ServerID {
	var stranger guard.Stranger
	errors.As(err, &stranger)
	return stranger.Answered
}

// miss notes that the member was not at a seat. occupant is the member that was, or nil. The lock is held.
func (l *line) miss(seat raft.Server, occupant *line, now time.Time) {
	if occupant != nil && occupant.missing(now) { // while it answers where it is called too, this one is a clone
		occupant.seat, occupant.missed = seat, nil
		occupant.news.Broadcast()
	}
	if seat != l.seat {
		return // another call has moved on already
	}
	l.missed = append(l.missed, seat)
	if occupant != nil && !slices.Contains(l.missed, occupant.home) {
		l.seat = occupant.home
	} else {
		l.seat, l.missed = l.home, nil
	}
}
