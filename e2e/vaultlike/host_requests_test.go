//go:build unix

package vaultlike

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// A request reads a secret, or writes one. A secret that was never written is empty.
type request struct {
	Write      bool
	Key, Value string
}

// health is what a server says about itself.
type health struct {
	Active, Armed   bool
	Leader          raft.ServerID
	Commit, Applied uint64
}

func (h *host) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /secret", func(w http.ResponseWriter, r *http.Request) {
		var req request
		if err := json.NewDecoder(r.Body).Decode(&req); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		value, err := h.handle(r.Context(), req)
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, value) // It fails only if the client has gone.
	})
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) {
		_, leader := h.raft.LeaderWithID()
		_ = json.NewEncoder(w).Encode(health{ // Likewise.
			Active: h.active.Load(), Armed: h.plugin != nil && h.plugin.Status().Armed,
			Leader: leader, Commit: h.raft.CommitIndex(), Applied: h.raft.AppliedIndex(),
		})
	})
	return mux
}

// handle has the leader serve a client's request.
func (h *host) handle(ctx context.Context, req request) (value string, err error) {
	if h.Variant.Patch != finished {
		_, leader := h.raft.LeaderWithID()
		return h.serveAt(ctx, leader, req)
	}
	err = h.watcher.WithLeader(ctx, func(ctx context.Context, leader dynatune.Leader) (err error) {
		value, err = h.serveAt(ctx, leader.ID, req)
		// A write that may have been applied could undo a later one if it were repeated.
		if err != nil && !req.Write {
			return fmt.Errorf("%w: %w", dynatune.ErrRetry, err)
		}
		return err
	})
	return value, err
}

func (h *host) serveAt(ctx context.Context, leader raft.ServerID, req request) (string, error) {
	switch leader {
	case "":
		return "", errors.New("no server is active")
	case h.ID:
		return h.serve(ctx, req)
	}
	return h.forwards.call(ctx, leader, req)
}

// serve answers on this server, and never forwards.
func (h *host) serve(ctx context.Context, req request) (string, error) {
	if req.Write {
		return "", h.write(ctx, req)
	}
	if err := h.guardRead(ctx); err != nil {
		return "", err
	}
	return h.secrets.get(req.Key), nil
}

func (h *host) guardRead(ctx context.Context) error {
	switch {
	case h.Variant.Patch == finished:
		return h.watcher.ReadBarrier(ctx)
	case !h.active.Load():
		return raft.ErrNotLeader
	}
	return nil
}

func (h *host) write(ctx context.Context, req request) error {
	entry, err := json.Marshal(req)
	if err != nil {
		return err
	}
	// Raft's futures take no context.
	applied := make(chan error, 1)
	go func() { applied <- h.raft.Apply(entry, 0).Error() }()
	select {
	case err := <-applied:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
