package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
)

// requestTimeout outlasts the replacement of a leader whose disk hangs.
const requestTimeout = 10 * time.Second

// status is the answer to GET /status. Durations are in nanoseconds.
type status struct {
	View    uint64
	Leader  int
	Leading bool
	Decided uint64
	// Tuned, Timeout (Et), Interval (h) and RTT describe a follower's path from
	// its leader.
	Tuned                  bool
	Timeout, Interval, RTT time.Duration
	// Suspected and Elected are when this replica last did or was so.
	Suspected, Elected *time.Time `json:",omitempty"`
}

type lastTime struct{ atomic.Pointer[time.Time] }

func (l *lastTime) record(uint64) {
	now := time.Now()
	l.Store(&now)
}

// An api serves one replica over HTTP.
type api struct {
	replica            *paxos.Replica
	suspected, elected lastTime
}

func (a *api) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /status", a.status)
	for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
		mux.HandleFunc(method+" /kv/{key...}", a.kv)
	}
	return mux
}

func (a *api) status(w http.ResponseWriter, _ *http.Request) {
	s := a.replica.Status()
	p := s.Heartbeat.Params
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(status{
		View: s.View, Leader: s.Leader, Leading: s.Leading, Decided: s.Decided,
		Tuned: p.Tuned, Timeout: p.Timeout, Interval: p.Interval, RTT: p.RTT,
		Suspected: a.suspected.Load(), Elected: a.elected.Load(),
	})
}

func (a *api) kv(w http.ResponseWriter, r *http.Request) {
	// One byte too many is enough for Put to refuse the value.
	body, err := io.ReadAll(io.LimitReader(r.Body, paxos.MaxValue+1))
	if err != nil {
		http.Error(w, "reading the value: "+err.Error(), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
	defer cancel()
	key, value, found := r.PathValue("key"), "", true
	switch r.Method {
	case http.MethodPut:
		err = a.replica.Put(ctx, key, string(body))
	case http.MethodDelete:
		err = a.replica.Delete(ctx, key)
	default:
		value, found, err = a.replica.Get(ctx, key)
	}
	switch {
	case errors.Is(err, paxos.ErrSize):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case errors.Is(err, context.DeadlineExceeded):
		http.Error(w, fmt.Sprintf("no quorum answered in %v; a write may still take effect", requestTimeout), http.StatusServiceUnavailable)
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	case !found:
		http.Error(w, "no such key", http.StatusNotFound)
	default:
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		_, _ = io.WriteString(w, value)
	}
}
