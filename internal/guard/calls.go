package guard

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

var errUnanswered = errors.New("dynatune: the call was given up")

// A Stranger is the error for an answer from another server than the one that was asked,
// which has taken its address. Raft signs its answers but would count any.
type Stranger struct{ Asked, Answered raft.ServerID }

func (s Stranger) Error() string {
	return fmt.Sprintf("dynatune: %q answers at the address of %q; remove the one from the group, or correct its address", s.Answered, s.Asked)
}

func checkSender(asked raft.ServerID, answer raft.WithRPCHeader) error {
	if sender := raft.ServerID(answer.GetRPCHeader().ID); sender != "" && sender != asked {
		return Stranger{asked, sender}
	}
	return nil
}

// response is a pointer to one of raft's.
type response[R any] interface {
	*R
	raft.WithRPCHeader
}

// call is the one way in which a single request leaves. Whatever the link does, the call succeeds
// only with an answer to this request. If strict, that is the answer of the member that was asked.
func call[Req, Resp any, P response[Resp]](
	g *Guard, c Call, strict bool, send func(raft.ServerID, raft.ServerAddress, *Req, P) error, req *Req, resp P,
) (err error) {
	var answer atomic.Pointer[Resp]
	request := *req // raft uses its own again, while an attempt may still run
	c.Attempt = func(at raft.Server) error {
		req, resp := request, P(new(Resp))
		err := send(at.ID, at.Address, &req, resp)
		if err == nil && strict {
			err = checkSender(c.To.ID, resp)
		}
		if err == nil {
			answer.Store(resp)
		}
		return err
	}
	// Only a strict call may go elsewhere. Greetings need their back-off in every mode.
	if strict && (g.On() || c.Kind == Greeting) {
		err = g.link.Carry(c)
	} else {
		err = c.Attempt(c.To)
	}
	if a := answer.Load(); a != nil {
		*resp = *a
		return nil
	}
	return cmp.Or(err, errUnanswered)
}

// Ask sends a parcel to a member's plugin, and returns the content of its answer. That is
// empty if the member takes no parcels, or declines this one.
func (g *Guard) Ask(kind Kind, to raft.Server, content []byte) ([]byte, error) {
	req := raftfacts.Parcel(g.ID(), content)
	// The first release takes an express parcel for a heartbeat of term 1, so it gets knocks only once that term is past.
	if kind == Express || kind == Knock && g.term() > 1 {
		req = raftfacts.Express(g.ID(), g.inner.LocalAddr(), content)
	}
	var resp raft.AppendEntriesResponse
	return raftfacts.OpenReceipt(&resp, call(g, Call{Kind: kind, To: to}, true, g.inner.AppendEntries, req, &resp))
}

// Inquire asks a member's raft for its term and last index, with a request of term 0 or 1 that has no effect.
func (g *Guard) Inquire(to raft.Server, term uint64) (resp raft.AppendEntriesResponse, err error) {
	err = call(g, Call{Kind: Question, To: to}, true, g.inner.AppendEntries, raftfacts.Inquiry(g.Conf.ProtocolVersion, min(term, 1)), &resp)
	return resp, err
}
