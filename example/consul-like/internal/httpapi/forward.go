package httpapi

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

const (
	// holdTimeout is how long a request waits for a leader: Consul's rpc_hold_timeout.
	holdTimeout = 7 * time.Second
	// retryPause separates attempts on one leader. A new one is tried at once.
	retryPause = 25 * time.Millisecond

	ticketHeader = "X-Forward-Ticket"
	// Between agents, these two statuses ask for another attempt.
	statusRefused = http.StatusMisdirectedRequest
	statusInDoubt = http.StatusServiceUnavailable
)

// A ticket goes with each attempt at a request, and makes a repeat harmless.
type ticket struct {
	// ID and After are those of kv.Command.
	ID    string
	After uint64
	// Doubted is the first leader whose attempt may have had an effect, if any.
	Doubted string
	// Wait is what is left of a blocking query's time.
	Wait time.Duration
}

func (t ticket) inDoubt() bool { return t.Doubted != "" }

// A refusal is the error of an attempt that certainly had no effect.
type refusal struct{ error }

func refused(err error) bool { return errors.As(err, new(refusal)) || node.Refused(err) }

func final(err error) bool { return err == nil || errors.As(err, new(apiError)) }

// runOnLeader runs op here or on the leader, as often as it takes to get an
// answer. An attempt is given up as soon as its leader is, so that a request
// never stays stuck on a frozen process.
func (s *Server) runOnLeader(r *request, op operation) (reply, error) {
	t := ticket{ID: rand.Text()}
	waitEnds := time.Now().Add(op.wait)
	holdEnds := time.Now().Add(holdTimeout)
	for {
		leader := s.node.Leader()
		var err error
		if leader.Name != "" {
			if !t.inDoubt() {
				t.After = s.node.CommitIndex()
			}
			began := time.Now()
			t.Wait = max(0, waitEnds.Sub(began))
			var rep reply
			if rep, err = s.attempt(r, op, t, leader, holdEnds.Add(t.Wait)); final(err) {
				return rep, err
			}
			if !refused(err) {
				if !t.inDoubt() {
					t.Doubted = leader.Name
				}
				// Time that a query was meant to block is not time on hold.
				holdEnds = holdEnds.Add(min(time.Since(began), t.Wait))
			}
		}

		select {
		case <-leader.Tenure.Done():
		case <-time.After(retryPause):
		case <-r.Context().Done():
			return reply{}, giveUp(r, t, "The agent is shutting down")
		}
		if time.Now().After(holdEnds) {
			if err != nil {
				return reply{}, giveUp(r, t, fmt.Sprintf("No cluster leader: no answer from %q: %v", leader.Name, err))
			}
			return reply{}, giveUp(r, t, "No cluster leader")
		}
	}
}

const mayHaveApplied = "; the request may or may not have been applied"

func giveUp(r *request, t ticket, message string) error {
	if t.inDoubt() && r.Method != http.MethodGet {
		message += mayHaveApplied
	}
	return apiError{http.StatusInternalServerError, message}
}

// during returns a context that also ends with the leader's tenure.
func during(ctx context.Context, leader node.Leader) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(leader.Tenure, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

func (s *Server) attempt(r *request, op operation, t ticket, leader node.Leader, deadline time.Time) (reply, error) {
	ctx, cancel := context.WithDeadline(r.Context(), deadline)
	defer cancel()
	ctx, stop := during(ctx, leader)
	defer stop()
	if leader.Name == s.node.Name() {
		return op.run(ctx, t)
	}
	if op.onFollower != nil {
		if rep, err := op.onFollower(ctx, t); !refused(err) {
			return rep, err
		}
	}

	encoded, err := json.Marshal(t)
	if err != nil {
		return reply{}, err
	}
	header := http.Header{ticketHeader: {string(encoded)}}
	rep, err := s.call(ctx, s.peers, r.Method, leader.Address, r.URL.RequestURI(), header, r.body)
	switch {
	case err != nil:
		return reply{}, err
	case rep.status == statusRefused:
		return reply{}, refusal{errors.New(string(rep.body))}
	case rep.status == statusInDoubt:
		return reply{}, errors.New(string(rep.body))
	default:
		return rep, nil
	}
}

// ServePeer serves other agents, on the raft port. It makes one attempt and
// never forwards, so a request cannot go round in circles.
func (s *Server) ServePeer(w http.ResponseWriter, r *http.Request) {
	rep, err := s.runForPeer(w, r)
	switch {
	case err == nil:
	case final(err):
		rep = errorReply(err)
	case refused(err):
		rep = textReply(statusRefused, []byte(err.Error()))
	default:
		rep = textReply(statusInDoubt, []byte(err.Error()))
	}
	rep.send(w)
}

func (s *Server) runForPeer(w http.ResponseWriter, r *http.Request) (reply, error) {
	_, op, err := s.prepare(w, r)
	if err != nil {
		return reply{}, err
	}
	if !op.onLeader {
		return op.run(r.Context(), ticket{})
	}
	var t ticket
	if err := json.Unmarshal([]byte(r.Header.Get(ticketHeader)), &t); err != nil {
		return reply{}, errorf(http.StatusBadRequest, "Invalid %s: %v", ticketHeader, err)
	}
	leader := s.node.Leader()
	if leader.Name != s.node.Name() {
		return reply{}, refusal{errors.New("it is not the leader")}
	}
	ctx, stop := during(r.Context(), leader)
	defer stop()
	return op.run(ctx, t)
}

// call sends a request to another agent, and reads the whole reply.
func (s *Server) call(ctx context.Context, via http.RoundTripper, method, addr, uri string, header http.Header, body []byte) (reply, error) {
	target := url.URL{Scheme: "http", Host: addr}
	req, err := http.NewRequestWithContext(ctx, method, target.String()+uri, bytes.NewReader(body))
	if err != nil {
		return reply{}, refusal{err}
	}
	maps.Copy(req.Header, header)
	req.Header.Set(tokenHeader, s.conf.Token)
	// No http.Client: the token must not follow a redirect.
	resp, err := via.RoundTrip(req)
	if err != nil {
		return reply{}, err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	return reply{resp.StatusCode, resp.Header, answer}, err
}
