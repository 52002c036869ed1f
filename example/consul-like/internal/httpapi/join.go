package httpapi

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

// maxLag is how many entries a node may lack and still get a vote, or the lead.
const maxLag = 256

func caughtUp(s Status, committed uint64) bool {
	return s.Leader != "" && s.LastIndex+maxLag >= committed
}

// An application is the body of a join request.
type application struct {
	Name, Address string
	// Fresh says that the node has no log, whatever it may have had before.
	Fresh bool
}

// Join asks the agents at addrs, in turn, until this node is a voter. It
// returns early only if the cluster refuses the node, or with nil if ctx ends.
func (s *Server) Join(ctx context.Context, addrs []string) error {
	app := application{Name: s.node.Name(), Address: s.node.Address(), Fresh: s.node.Fresh()}
	self, _ := s.node.Member(app.Name)
	resuming := !app.Fresh && self.Voter && self.Address == app.Address
	direct := &http.Transport{}
	defer direct.CloseIdleConnections()
	for failures := 0; ; {
		var via http.RoundTripper = direct
		addr, pause := addrs[failures%len(addrs)], 50*time.Millisecond
		warning := "cannot join yet; -join takes the HTTP address of a running agent"
		// A voter may have been removed while it was down. That a leader calls it
		// proves nothing, since raft goes on calling a removed peer for a while.
		// But it can ask that leader, even if addrs are out of date.
		if resuming {
			if leader := s.awaitLeader(ctx); leader.Name == app.Name {
				return nil
			} else if leader.Name != "" {
				via, addr = s.peers, leader.Address
				warning = "the leader has not confirmed this node's membership yet"
			}
		}
		switch rep, err := s.apply(ctx, via, addr, app); {
		case ctx.Err() != nil:
			return nil
		case err == nil && rep.status == http.StatusOK:
			s.conf.Logger.Info("joined the cluster", "through", addr)
			return nil
		case err == nil && rep.status == http.StatusAccepted:
			app.Fresh = false
		case err == nil && rep.status < http.StatusInternalServerError && !resuming:
			return fmt.Errorf("%s refused the join with status %d: %.200q", addr, rep.status, rep.body)
		default:
			if err == nil {
				err = fmt.Errorf("status %d: %.200q", rep.status, rep.body)
			}
			pause <<= min(failures, 6)
			failures++
			s.conf.Logger.Warn(warning, "address", addr, "error", err, "retry_in", pause)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// awaitLeader returns the leader, with no name if none calls within holdTimeout.
func (s *Server) awaitLeader(ctx context.Context) (leader node.Leader) {
	ctx, cancel := context.WithTimeout(ctx, holdTimeout)
	defer cancel()
	s.node.WithLeader(ctx, func(_ context.Context, l node.Leader) bool {
		leader = l
		return true
	})
	return leader
}

func (s *Server) apply(ctx context.Context, via http.RoundTripper, addr string, app application) (reply, error) {
	ctx, cancel := context.WithTimeout(ctx, holdTimeout+probeTimeout)
	defer cancel()
	body, err := json.Marshal(app)
	if err != nil {
		return reply{}, err
	}
	// The raft port wants a ticket. A join is safe to repeat, so a blank one will do.
	return s.call(ctx, via, http.MethodPut, addr, joinPath, http.Header{ticketHeader: {"{}"}}, body)
}

// admit adds a node without a vote (202), and gives it one when it asks again
// and has caught up (200). So a slow newcomer never holds up the quorum.
func (s *Server) admit(r *request) (operation, error) {
	var app application
	err := json.Unmarshal(r.body, &app)
	if err == nil {
		err = node.CheckName(app.Name)
	}
	if err == nil {
		_, _, err = net.SplitHostPort(app.Address)
	}
	if err != nil {
		return operation{}, errorf(http.StatusBadRequest, "Invalid join request: %v", err)
	}
	return operation{onLeader: true, run: func(ctx context.Context, _ ticket) (reply, error) {
		m := node.Member{Name: app.Name, Address: app.Address}
		if err := s.checkConflicts(ctx, m); err != nil {
			return reply{}, err
		}
		committed := s.node.CommitIndex()
		status, err := s.probe(ctx, m)
		if err != nil {
			return reply{}, errorf(http.StatusBadGateway, "The leader cannot reach %s; check -advertise and the TLS flags: %v", m.Address, err)
		}
		// A voter that has lost its log must earn its vote again.
		old, known := s.node.Member(m.Name)
		m.Voter = known && !app.Fresh && (old.Voter || caughtUp(status, committed))
		rep := textReply(http.StatusAccepted, nil)
		if m.Voter {
			rep.status = http.StatusOK
		}
		return rep, s.node.SetMember(ctx, m)
	}}, nil
}

func (s *Server) checkConflicts(ctx context.Context, newcomer node.Member) error {
	for _, m := range s.node.Members() {
		switch {
		case m.Address == newcomer.Address && m.Name != newcomer.Name:
			return errorf(http.StatusConflict, "Address %s belongs to node %s; remove that peer first", m.Address, m.Name)
		case m.Name == newcomer.Name && m.Address != newcomer.Address:
			if _, err := s.probe(ctx, m); err == nil {
				return errorf(http.StatusConflict, "A node named %s is already running at %s", m.Name, m.Address)
			}
		}
	}
	return nil
}
