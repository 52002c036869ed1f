package httpapi

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"time"
)

// A reply is a whole response. Nothing reaches the client before it is
// complete, so a leader that freezes half way through one does no harm.
type reply struct {
	status int
	header http.Header
	body   []byte
}

func textReply(status int, body []byte) reply {
	return reply{status, http.Header{"Content-Type": {"text/plain; charset=utf-8"}}, body}
}

func jsonReply[T any](v T) (reply, error) {
	body, err := json.Marshal(v)
	return reply{http.StatusOK, http.Header{"Content-Type": {"application/json"}}, body}, err
}

// withMeta adds the headers that Consul sends with a read. Only a stale one has an age.
func (s *Server) withMeta(rep reply, index uint64, stale bool) reply {
	var age time.Duration
	if stale {
		age = s.node.SinceContact()
	}
	rep.header.Set("X-Consul-Index", strconv.FormatUint(max(1, index), 10))
	rep.header.Set("X-Consul-KnownLeader", strconv.FormatBool(s.node.Leader().Name != ""))
	rep.header.Set("X-Consul-LastContact", strconv.FormatInt(age.Milliseconds(), 10))
	return rep
}

func (rep reply) send(w http.ResponseWriter) {
	h := w.Header()
	// Whatever a value holds, a browser must not run it.
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cache-Control", "no-store")
	maps.Copy(h, rep.header)
	w.WriteHeader(rep.status)
	_, _ = w.Write(rep.body) // It fails only if the client has gone.
}

// An apiError is a final answer: another attempt would not change it.
type apiError struct {
	status  int
	message string
}

func (e apiError) Error() string { return e.message }

func errorf(status int, format string, args ...any) error {
	return apiError{status, fmt.Sprintf(format, args...)}
}

func errorReply(err error) reply {
	e := apiError{http.StatusInternalServerError, err.Error()}
	errors.As(err, &e)
	return textReply(e.status, []byte(e.message))
}
