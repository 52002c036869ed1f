package httpapi

import (
	"bytes"
	"cmp"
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

// runOnLeader runs op here or on the leader, as often as it takes to get an answer.
func (s *Server) runOnLeader(r *request, op operation) (rep reply, err error) {
	t, failure := ticket{ID: rand.Text()}, "No cluster leader"
	waitEnds, holdEnds := time.Now().Add(op.wait), time.Now().Add(holdTimeout)
	held, cancel := context.WithCancel(r.Context())
	defer cancel()
	hold := time.AfterFunc(holdTimeout, cancel)
	defer hold.Stop()
	answered := s.node.WithLeader(held, func(ctx context.Context, leader node.Leader) bool {
		if !t.inDoubt() {
			t.After = s.node.CommitIndex()
		}
		began := time.Now()
		t.Wait = max(0, waitEnds.Sub(began))
		hold.Reset(time.Until(holdEnds) + t.Wait)
		rep, err = s.attempt(ctx, r, op, t, leader)
		if !refused(err) {
			t.Doubted = cmp.Or(t.Doubted, leader.Name)
			// Time that a query was meant to block is not time on hold.
			holdEnds = holdEnds.Add(min(time.Since(began), t.Wait))
		}
		hold.Reset(time.Until(holdEnds))
		return final(err)
	})
	switch leader := s.node.Leader(); {
	case answered:
		return rep, err
	case r.Context().Err() != nil:
		failure = "The agent is shutting down"
	case leader.Name != "" && err != nil:
		failure += fmt.Sprintf(": no answer from %q: %v", leader.Name, err)
	}
	if t.inDoubt() && r.Method != http.MethodGet {
		failure += mayHaveApplied
	}
	return reply{}, apiError{http.StatusInternalServerError, failure}
}

const mayHaveApplied = "; the request may or may not have been applied"

func (s *Server) attempt(ctx context.Context, r *request, op operation, t ticket, leader node.Leader) (reply, error) {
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
	rep, err := reply{}, error(refusal{errors.New("it is not the leader")})
	if s.node.Leader().Name == s.node.Name() {
		s.node.WithLeader(r.Context(), func(ctx context.Context, leader node.Leader) bool {
			if leader.Name == s.node.Name() {
				rep, err = op.run(ctx, t)
			}
			return true
		})
	}
	return rep, err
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
