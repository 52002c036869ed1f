// Package statushttp serves one server's view of the dynatune plugin over HTTP.
//
// The handler changes nothing and shows no key. It does show the servers' IDs and addresses,
// and checks no credentials, so mount it behind the host's own access control.
package statushttp

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// Handler returns a handler for GET and HEAD. It goes by the last element of the
// path, so it can be mounted under any prefix, stripped or not.
//
//	status   [dynatune.Status] as JSON, with State as text and durations in nanoseconds
//	events   a JSON array of the events, oldest first; with ?after=N, those whose Seq is above N
//	metrics  the metrics in Prometheus's text format, with underscores for the dots in their names
func Handler(t *dynatune.Transport) http.Handler {
	pages := map[string]http.HandlerFunc{
		"status":  func(w http.ResponseWriter, _ *http.Request) { serveStatus(w, t.Status()) },
		"events":  func(w http.ResponseWriter, r *http.Request) { serveEvents(w, r, t.Status().Events) },
		"metrics": func(w http.ResponseWriter, _ *http.Request) { serveMetrics(w, t) },
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		switch page := pages[r.URL.Path[strings.LastIndex(r.URL.Path, "/")+1:]]; {
		case page == nil:
			http.Error(w, "no such page; ask for status, events or metrics", http.StatusNotFound)
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "these pages are read-only", http.StatusMethodNotAllowed)
		default:
			page(w, r)
		}
	})
}

func serveStatus(w http.ResponseWriter, s dynatune.Status) {
	serveJSON(w, struct {
		State string // raft's own type would show as a number
		dynatune.Status
	}{s.State.String(), s})
}

func serveEvents(w http.ResponseWriter, r *http.Request, events []dynatune.Event) {
	if query := r.URL.Query(); query.Has("after") {
		after, err := strconv.ParseUint(query.Get("after"), 10, 64)
		if err != nil {
			http.Error(w, "after must be the Seq of an event, or 0", http.StatusBadRequest)
			return
		}
		events = slices.DeleteFunc(events, func(e dynatune.Event) bool { return e.Seq <= after })
	}
	serveJSON(w, append([]dynatune.Event{}, events...)) // an array even if there are none
}

func serveJSON[T any](w http.ResponseWriter, value T) {
	body, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(append(body, '\n')) // fails only if the client has gone
}

func serveMetrics(w http.ResponseWriter, t *dynatune.Transport) {
	page := make(exposition)
	t.CollectMetrics(page)
	w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
	_, _ = w.Write(page.text())
}
