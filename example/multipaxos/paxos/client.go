package paxos

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// The greatest sizes of a key and a value, in bytes.
const (
	MaxKey   = 1 << 10
	MaxValue = 64 << 10
)

// ErrSize is wrapped by the error for a key or value of the wrong size.
var ErrSize = errors.New("wrong size")

// Get returns a key's value. Like Put and Delete it works on any replica, is
// linearizable, and waits through a change of view for as long as ctx allows.
func (r *Replica) Get(ctx context.Context, key string) (value string, found bool, err error) {
	res, err := r.do(ctx, command{op: opGet, key: key})
	return res.value, res.found, err
}

// Put sets a key. After an error it may still take effect, but only once.
func (r *Replica) Put(ctx context.Context, key, value string) error {
	_, err := r.do(ctx, command{op: opPut, key: key, value: value})
	return err
}

// Delete removes a key. After an error it may still take effect, but only once.
func (r *Replica) Delete(ctx context.Context, key string) error {
	_, err := r.do(ctx, command{op: opDelete, key: key})
	return err
}

func (r *Replica) do(ctx context.Context, c command) (result, error) {
	switch {
	case c.key == "" || len(c.key) > MaxKey:
		return result{}, fmt.Errorf("%w: the key has %d bytes; use 1 to %d", ErrSize, len(c.key), MaxKey)
	case len(c.value) > MaxValue:
		return result{}, fmt.Errorf("%w: the value has more than %d bytes", ErrSize, MaxValue)
	case ctx.Err() != nil:
		return result{}, ctx.Err()
	}
	req := &request{command: c, abandoned: ctx.Done(), done: make(chan result, 1)}
	for queue := r.requests; ; queue = nil {
		select {
		case queue <- req:
		case res := <-req.done:
			return res, nil
		case <-ctx.Done():
			return result{}, ctx.Err()
		case <-r.ctx.Done():
			return result{}, context.Cause(r.ctx)
		}
	}
}

type request struct {
	command
	abandoned <-chan struct{}
	done      chan result
	age       int // in ticks
}

// A session holds this run's requests until they are applied here.
type session struct {
	id, next uint64
	floor    uint64 // no pending request has a lower seq
	pending  map[uint64]*request
}

func newSession() *session {
	var b [8]byte
	_, _ = rand.Read(b[:]) // never fails
	return &session{id: binary.BigEndian.Uint64(b[:]), pending: make(map[uint64]*request)}
}

// add returns the value to propose for a new request.
func (s *session) add(req *request) []byte {
	s.pending[s.next] = req
	for s.pending[s.floor] == nil {
		s.floor++
	}
	req.session, req.seq, req.floor = s.id, s.next, s.floor
	s.next++
	return req.encode()
}

func (s *session) complete(c command, res result) {
	if req := s.pending[c.seq]; req != nil && c.session == s.id {
		req.done <- res
		delete(s.pending, c.seq)
	}
}

// tick forgets abandoned requests, and proposes the others again after one
// time-out, two, four, and then every eight.
func (s *session) tick(propose func([]byte)) {
	for _, seq := range slices.Sorted(maps.Keys(s.pending)) {
		req := s.pending[seq]
		select {
		case <-req.abandoned:
			delete(s.pending, seq)
			continue
		default:
		}
		req.age++
		if n := req.age / ticksPerTimeout; req.age%ticksPerTimeout == 0 && (n&(n-1) == 0 || n%8 == 0) {
			propose(req.encode())
		}
	}
}

// repeat proposes all requests again, as a new view needs.
func (s *session) repeat(propose func([]byte)) {
	for _, seq := range slices.Sorted(maps.Keys(s.pending)) {
		req := s.pending[seq]
		req.age = 0
		propose(req.encode())
	}
}
