package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

const (
	probeTimeout = 3 * time.Second
	// The page waits this long for fresh news, and then makes do with old.
	rosterPatience = 200 * time.Millisecond
	// A member that has not answered for this long is shown as silent.
	rosterMaxAge = 1500 * time.Millisecond
	// warmEvery is how soon a member that has come back is connected to again.
	warmEvery = time.Second
)

// Status is what an agent says about itself at StatusPath.
type Status struct {
	node.Status
	URL string
}

func (s *Server) status() Status { return Status{s.node.Status(), s.conf.URL} }

func (s *Server) nodeStatus(*request) (operation, error) { return local(jsonReply(s.status())) }

var errOtherToken = errors.New("it has another token")

// probe asks m for its status, over the raft port.
func (s *Server) probe(ctx context.Context, m node.Member) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var status Status
	rep, err := s.call(ctx, s.peers, http.MethodGet, m.Address, StatusPath, nil, nil)
	if err != nil {
		return status, err
	}
	if rep.status == http.StatusForbidden {
		return status, errOtherToken
	}
	if rep.status != http.StatusOK {
		return status, fmt.Errorf("status %d: %.200s", rep.status, rep.body)
	}
	if err := json.Unmarshal(rep.body, &status); err != nil {
		return status, err
	}
	if status.Name != m.Name {
		return status, fmt.Errorf("node %q answers there", status.Name)
	}
	return status, nil
}

// A roster holds the members' last answers. At most one probe of a member is in flight.
type roster struct {
	mu      sync.Mutex
	entries map[node.Member]*rosterEntry
}

type rosterEntry struct {
	// status and err are the result of the last probe, which ran from asked to answered.
	status          Status
	err             error
	asked, answered time.Time
	// probed is nil unless a probe is in flight, and closes when that ends.
	probed chan struct{}
}

// skew returns how far the member's clock is at least ahead. It is 0 for a clock that may be right.
func (e *rosterEntry) skew() time.Duration {
	if e.status.Time.IsZero() { // An earlier release.
		return 0
	}
	return max(e.status.Time.Sub(e.answered), 0) + min(e.status.Time.Sub(e.asked), 0)
}

type prober func(context.Context, node.Member) (Status, error)

// A memberStatus has no Status if the member is silent, or has another token.
type memberStatus struct {
	node.Member
	Status     *Status
	OtherToken bool
	skew       time.Duration
}

func (r *roster) poll(members []node.Member, probe prober) []memberStatus {
	patience, cancel := context.WithTimeout(context.Background(), rosterPatience)
	defer cancel()
	for _, probed := range r.refresh(members, probe) {
		select {
		case <-probed:
		case <-patience.Done():
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	all := make([]memberStatus, len(members))
	for i, m := range members {
		all[i].Member = m
		switch e := r.entries[m]; {
		case e == nil || time.Since(e.answered) >= rosterMaxAge:
		case e.err == nil:
			status := e.status
			all[i].Status, all[i].skew = &status, e.skew()
		default:
			all[i].OtherToken = errors.Is(e.err, errOtherToken)
		}
	}
	return all
}

// refresh starts the probes that are not in flight, and returns their channels.
func (r *roster) refresh(members []node.Member, probe prober) (started []chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.entries == nil {
		r.entries = map[node.Member]*rosterEntry{}
	}
	maps.DeleteFunc(r.entries, func(m node.Member, _ *rosterEntry) bool { return !slices.Contains(members, m) })
	for _, m := range members {
		e := r.entries[m]
		if e == nil {
			e = &rosterEntry{}
			r.entries[m] = e
		}
		if e.probed != nil {
			continue
		}
		e.probed = make(chan struct{})
		started = append(started, e.probed)
		go func() {
			asked := time.Now()
			status, err := probe(context.Background(), m)
			r.mu.Lock()
			defer r.mu.Unlock()
			e.status, e.err, e.asked, e.answered = status, err, asked, time.Now()
			close(e.probed)
			e.probed = nil
		}()
	}
	return started
}

// keepProbing probes all members every warmEvery, until ctx ends.
func (r *roster) keepProbing(ctx context.Context, members func() []node.Member, probe prober) {
	for {
		r.refresh(members(), probe)
		select {
		case <-time.After(warmEvery):
		case <-ctx.Done():
			return
		}
	}
}

// KeepConnected holds a connection to every member open until ctx ends. Any may be
// the next leader, and a handshake then would add its round trips to the outage.
func (s *Server) KeepConnected(ctx context.Context) {
	s.roster.keepProbing(ctx, s.node.Members, s.statusOf)
}

func (s *Server) statusOf(ctx context.Context, m node.Member) (Status, error) {
	if m.Name == s.node.Name() {
		return s.status(), nil
	}
	return s.probe(ctx, m)
}
