package httpapi

import (
	"context"
	"encoding/json"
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
	keysShown    = 24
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

// probe asks m for its status, over the raft port.
func (s *Server) probe(ctx context.Context, m node.Member) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var status Status
	rep, err := s.call(ctx, s.peers, http.MethodGet, m.Address, StatusPath, nil, nil)
	if err != nil {
		return status, err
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
	status   Status
	answered time.Time
	// probed is nil unless a probe is in flight, and closes when that ends.
	probed chan struct{}
}

type prober func(context.Context, node.Member) (Status, error)

// A memberStatus has no Status if the member is silent.
type memberStatus struct {
	node.Member
	Status *Status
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
		if e := r.entries[m]; e != nil && time.Since(e.answered) < rosterMaxAge {
			status := e.status
			all[i].Status = &status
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
			status, err := probe(context.Background(), m)
			r.mu.Lock()
			defer r.mu.Unlock()
			if err == nil {
				e.status, e.answered = status, time.Now()
			}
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

// A clusterStatus is all that the page shows. It takes no leader to make one.
type clusterStatus struct {
	Agent    string
	Members  []memberStatus
	Keys     []string
	MoreKeys bool
}

func (s *Server) clusterStatus(*request) (operation, error) {
	members := s.roster.poll(s.node.Members(), s.statusOf)
	keys := s.node.Store.FirstKeys(keysShown + 1)
	return local(jsonReply(clusterStatus{s.node.Name(), members, keys[:min(len(keys), keysShown)], len(keys) > keysShown}))
}
