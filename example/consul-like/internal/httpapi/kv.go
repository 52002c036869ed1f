package httpapi

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/kv"
)

const (
	kvPath     = "/v1/kv/"
	maxKeySize = 4096
	// followerPatience is how long a follower tries to catch up, before it leaves a read to the leader.
	followerPatience = time.Second
)

var errNoSessions = errorf(http.StatusBadRequest, "Sessions are not supported, so neither are acquire and release")

// key returns the request's key. Only a prefix may be empty.
func (r *request) key(prefix bool) (string, error) {
	key := strings.TrimPrefix(r.URL.Path, kvPath)
	switch {
	case r.params.has("acquire") || r.params.has("release"):
		return "", errNoSessions
	case key == "" && !prefix:
		return "", errorf(http.StatusBadRequest, "Missing key name")
	case len(key) > maxKeySize:
		return "", errorf(http.StatusBadRequest, "Key exceeds %d byte limit", maxKeySize)
	case !utf8.ValidString(key):
		return "", errorf(http.StatusBadRequest, "Key is not valid UTF-8")
	}
	return key, nil
}

// A kvRead is a GET of /v1/kv/.
type kvRead struct {
	kv.Query
	keys, raw bool
	separator string
}

func (s *Server) kvGet(r *request) (operation, error) {
	p := &r.params
	read := kvRead{keys: p.on("keys"), raw: p.on("raw"), separator: p.text("separator")}
	read.Prefix = p.on("recurse") || read.keys
	read.raw = read.raw && !read.Prefix // As in Consul, which also ignores separator without keys.
	var err error
	read.Key, err = r.key(read.Prefix)
	stale, consistent := p.stale(), p.on("consistent")
	index, wait := p.blocking()

	watch := func(ctx context.Context, t ticket) (reply, error) {
		waiting, cancel := context.WithTimeout(ctx, t.Wait)
		defer cancel()
		answer := s.node.Store.Watch(waiting, read.Query, index)
		// A stale wait that is cut short just ends early. Any other was cut short
		// by a change of leader, and is to go on under the next one.
		if err := ctx.Err(); err != nil && !stale {
			return reply{}, err
		}
		rep, err := read.render(answer)
		return s.withMeta(rep, answer.Index, stale), err
	}
	if stale {
		return operation{wait: wait, run: watch}, err
	}
	op := operation{onLeader: true, wait: wait, run: func(ctx context.Context, t ticket) (reply, error) {
		if err := s.node.Sync(ctx, !consistent); err != nil {
			return reply{}, err
		}
		return watch(ctx, t)
	}}
	// A follower's read rests on the leader's lease, and ?consistent promises to need no clock.
	if !consistent {
		op.onFollower = func(ctx context.Context, t ticket) (reply, error) {
			syncing, cancel := context.WithTimeout(ctx, followerPatience)
			defer cancel()
			if err := s.node.Sync(syncing, true); err != nil {
				return reply{}, refusal{err}
			}
			return watch(ctx, t)
		}
	}
	return op, err
}

// A pair is an entry as Consul shows it.
type pair struct {
	LockIndex uint64
	*kv.Entry
}

func (read kvRead) render(a kv.Answer) (reply, error) {
	switch {
	case len(a.Entries) == 0 && read.keys && read.Key == "": // Consul always finds the root.
		return jsonReply([]string{})
	case len(a.Entries) == 0:
		return textReply(http.StatusNotFound, nil), nil
	case read.keys:
		return jsonReply(a.Keys(read.Key, read.separator))
	case read.raw:
		return textReply(http.StatusOK, a.Entries[0].Value), nil
	}
	pairs := make([]pair, len(a.Entries))
	for i, e := range a.Entries {
		pairs[i].Entry = e
	}
	return jsonReply(pairs)
}

func (s *Server) kvPut(r *request) (operation, error) {
	key, err := r.key(false)
	return s.write(kv.Command{Op: kv.Put, Key: key, Value: r.body, Flags: r.params.number("flags"), CAS: r.params.cas()}), err
}

func (s *Server) kvDelete(r *request) (operation, error) {
	c := kv.Command{Op: kv.Delete, CAS: r.params.cas()}
	if r.params.on("recurse") {
		c.Op = kv.DeleteTree
		if c.CAS != nil {
			r.params.fail("Conflicting flags: cas and recurse")
		}
	}
	var err error
	c.Key, err = r.key(c.Op == kv.DeleteTree)
	return s.write(c), err
}

func (s *Server) write(c kv.Command) operation {
	return operation{onLeader: true, run: func(ctx context.Context, t ticket) (reply, error) {
		c.ID, c.After = t.ID, t.After
		result, err := s.node.Apply(ctx, c)
		switch {
		case err != nil:
			return reply{}, err
		case result.TooOld && t.inDoubt():
			return reply{}, apiError{http.StatusInternalServerError, "The leader changed" + mayHaveApplied}
		case result.TooOld:
			return reply{}, refusal{errors.New("the agent that got the request is too far behind")}
		}
		return jsonReply(result.OK)
	}}
}
