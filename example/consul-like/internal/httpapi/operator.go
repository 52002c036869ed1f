package httpapi

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

func (s *Server) statusLeader(*request) (operation, error) {
	rep, err := jsonReply(s.node.Leader().Address)
	return local(s.withMeta(rep, s.node.Store.ConfigIndex(), true), err)
}

func (s *Server) statusPeers(*request) (operation, error) {
	voters := []string{}
	for _, m := range s.node.Members() {
		if m.Voter {
			voters = append(voters, m.Address)
		}
	}
	rep, err := jsonReply(voters)
	return local(s.withMeta(rep, s.node.Store.ConfigIndex(), true), err)
}

func (s *Server) metrics(r *request) (operation, error) {
	switch format := r.params.text("format"); format {
	case "prometheus":
		rep := textReply(http.StatusOK, s.conf.Telemetry.Prometheus())
		rep.header.Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		return local(rep, nil)
	case "", "json":
		summary, err := s.conf.Telemetry.Summary()
		if err != nil {
			return operation{}, err
		}
		return local(jsonReply(summary))
	default:
		return operation{}, errorf(http.StatusBadRequest, "Invalid format %q: want json or prometheus", format)
	}
}

type raftConfiguration struct {
	Servers []raftServer
	Index   uint64
}

type raftServer struct {
	ID, Node, Address, ProtocolVersion string
	Leader, Voter                      bool
}

func (s *Server) raftConfiguration(r *request) (operation, error) {
	stale := r.params.stale()
	return operation{onLeader: !stale, run: func(ctx context.Context, _ ticket) (reply, error) {
		if !stale {
			if err := s.node.Sync(ctx, false); err != nil {
				return reply{}, err
			}
		}
		conf := raftConfiguration{Servers: []raftServer{}, Index: s.node.Store.ConfigIndex()}
		leader := s.node.Leader().Name
		for _, m := range s.node.Members() {
			conf.Servers = append(conf.Servers, raftServer{
				ID: m.Name, Node: m.Name, Address: m.Address, Leader: m.Name == leader, Voter: m.Voter,
				ProtocolVersion: strconv.Itoa(int(raft.ProtocolVersionMax)),
			})
		}
		rep, err := jsonReply(conf)
		return s.withMeta(rep, conf.Index, stale), err
	}}, nil
}

// errSteppedDown sends a request on to the next leader, to be finished there.
var errSteppedDown = errors.New("it has handed leadership over")

func (s *Server) removePeer(r *request) (operation, error) {
	id, address := r.params.text("id"), r.params.text("address")
	if (id == "") == (address == "") {
		r.params.fail("Must specify either ?id with the node's name or ?address with its raft address")
	}
	return operation{onLeader: true, run: func(ctx context.Context, t ticket) (reply, error) {
		members := s.node.Members()
		i := slices.IndexFunc(members, func(m node.Member) bool { return m.Name == id || m.Address == address })
		var err error
		switch {
		case i < 0 && !t.inDoubt():
			err = errorf(http.StatusBadRequest, "Peer %q was not found in the raft configuration", id+address)
		case i < 0: // An earlier attempt removed it. Wait until that is committed.
			err = s.node.Sync(ctx, false)
		case members[i].Name == s.node.Name():
			err = s.stepDown(ctx, "")
		default:
			err = s.node.RemoveMember(ctx, members[i].Name)
		}
		return textReply(http.StatusOK, nil), err
	}}, nil
}

func (s *Server) transferLeader(r *request) (operation, error) {
	id := r.params.text("id")
	return operation{onLeader: true, run: func(ctx context.Context, t ticket) (reply, error) {
		if self := s.node.Name(); id == self || id == "" && t.inDoubt() && t.Doubted != self {
			return jsonReply(struct{ Success bool }{true})
		}
		return reply{}, s.stepDown(ctx, id)
	}}, nil
}

// stepDown hands leadership to the named voter, or to the best one. On success
// it returns errSteppedDown.
func (s *Server) stepDown(ctx context.Context, name string) error {
	heir, ok := s.node.Member(name)
	if name == "" {
		if heir, ok = s.pickHeir(ctx); !ok {
			return errorf(http.StatusInternalServerError, "No other voter answers, so none can take over as leader")
		}
	}
	if !ok || !heir.Voter {
		return errorf(http.StatusBadRequest, "Peer %q is not a voter in the raft configuration", name)
	}
	switch err := s.node.TransferTo(ctx, heir); {
	case err == nil:
		return errSteppedDown
	case refused(err) || ctx.Err() != nil:
		return err
	default:
		return errorf(http.StatusInternalServerError, "Cannot transfer leadership to %q: %v", heir.Name, err)
	}
}

// pickHeir returns the first other voter that answers and has caught up. Raft
// would choose by the log alone, and in an idle cluster may choose a dead node.
func (s *Server) pickHeir(ctx context.Context) (node.Member, bool) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	voters := slices.DeleteFunc(s.node.Members(), func(m node.Member) bool { return !m.Voter || m.Name == s.node.Name() })
	answers := make(chan node.Member, len(voters))
	for _, m := range voters {
		go func() {
			committed := s.node.CommitIndex()
			if status, err := s.probe(ctx, m); err != nil || !caughtUp(status, committed) {
				m = node.Member{}
			}
			answers <- m
		}()
	}
	for range voters {
		if m := <-answers; m.Voter {
			return m, true
		}
	}
	return node.Member{}, false
}

// HandOver lets another voter lead, if this node does, and waits until it does.
// It is for a stock node, which has no Drain.
func (s *Server) HandOver(ctx context.Context) error {
	others := slices.ContainsFunc(s.node.Members(), func(m node.Member) bool { return m.Voter && m.Name != s.node.Name() })
	if !others || s.node.Leader().Name != s.node.Name() {
		return nil
	}
	var err error
	done := s.node.WithLeader(ctx, func(_ context.Context, leader node.Leader) bool {
		err = nil
		if leader.Name == s.node.Name() {
			err = s.stepDown(ctx, "")
		}
		return final(err)
	})
	if !done {
		return ctx.Err()
	}
	return err
}
