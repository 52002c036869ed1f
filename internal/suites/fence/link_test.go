package fence

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

type wrongLink struct {
	guard.Link
	*mood
	g         *guard.Guard
	transfers *transfers
}

func (l wrongLink) Carry(c guard.Call) error {
	if c.Kind == guard.Transfer {
		c.Attempt = l.transfers.record(c.Attempt)
	}
	switch {
	case l.errs(misdirected):
		_ = c.Attempt(l.other(c.To))
		return nil
	case l.errs(broadcast):
		for _, each := range l.g.View().Servers {
			go l.attempt(c, each)
		}
	case l.errs(repeated):
		time.AfterFunc(pick(l.mood, 0, l.delay()), func() { l.attempt(c, c.To) })
	case l.errs(late):
		time.Sleep(l.delay())
	case l.errs(leftBehind):
		time.AfterFunc(l.delay(), func() { l.attempt(c, c.To) })
		return errAdvised
	case l.errs(neverMade):
		return errAdvised
	case l.errs(falseSuccess):
		return nil
	}
	return l.Link.Carry(c)
}

func (wrongLink) attempt(c guard.Call, at raft.Server) { _ = c.Attempt(at) }

// other returns the address of another member, which may be this server, under either ID.
func (l wrongLink) other(to raft.Server) raft.Server {
	others := slices.DeleteFunc(slices.Clone(l.g.View().Servers), func(s raft.Server) bool { return s.ID == to.ID })
	if len(others) == 0 {
		return to
	}
	at := pick(l.mood, others...)
	at.ID = pick(l.mood, at.ID, to.ID)
	return at
}

func (l wrongLink) Seat(to raft.Server) raft.Server {
	if l.errs(wrongSeat) {
		return l.other(to)
	}
	return l.Link.Seat(to)
}
