package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/httpapi"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

const (
	// The plugin takes a leader that is back within about a second for a paused
	// one, and waits longer for the next. A freeze stands for a lost one.
	minFreeze = 1600 * time.Millisecond
	// A pause is longer than a tuned Et on loopback, and shorter than raft's lease.
	pauseLength = 180 * time.Millisecond
	pauses      = 3
	// Each kill costs stock raft seconds.
	maxKills = 2
	// So does each restart of all.
	restarts = 1
	// warmUp is how long writes flow before a fault, and after a kill, a pause or a restart.
	warmUp = 300 * time.Millisecond
	// writePause separates one write's answer from the next write.
	writePause = 2 * time.Millisecond
)

// restartedAll is the one deed that is not done to the leader alone.
const restartedAll = "restarted all"

// A trial is one fault.
type trial struct {
	// deed says what was done to leader.
	deed, leader, successor string
	// elections counts the terms that it cost.
	elections uint64
	// cause is why the follower suspected the leader, if the plugin there did.
	cause heartbeat.Cause
	// outage is the longest time without an acknowledged write.
	outage time.Duration
	// peers holds the leader's figures from before the fault, and allowance is how
	// long the follower would then have waited for a stopped process.
	peers     []node.Peer
	allowance time.Duration
	// acknowledged counts the writes, all of which were read back.
	acknowledged int
}

func (t trial) String() string {
	if t.deed == restartedAll {
		return fmt.Sprintf("%s, %s was elected: writes were down for %s", t.deed, t.successor, millis(t.outage))
	}
	outcome := t.successor + " took over"
	switch {
	case t.elections == 0:
		outcome = "no election"
	case t.successor == t.leader:
		outcome = "it was elected again"
	}
	text := fmt.Sprintf("%s %s, %s: writes were down for %s", t.deed, t.leader, outcome, millis(t.outage))
	switch {
	case t.cause == heartbeat.CausePaused && t.allowance > 0:
		text += fmt.Sprintf(" (cause: %s, allowance %s)", t.cause, millis(t.allowance))
	case t.cause != "":
		text += fmt.Sprintf(" (cause: %s)", t.cause)
	}
	return text
}

// A writer writes new keys through one agent, one after the other.
type writer struct {
	through *agent
	prefix  string
	written []string
	lastAck time.Time
	longest time.Duration
}

// writeFor writes at least once, and until d has passed.
func (w *writer) writeFor(ctx context.Context, d time.Duration) error {
	for start := time.Now(); ; {
		key := fmt.Sprintf("%s%05d", w.prefix, len(w.written))
		// An error is the agent giving up after its 7 s, which is still outage.
		if _, err := w.through.call(ctx, http.MethodPut, "/v1/kv/"+key, "x"); err == nil {
			now := time.Now()
			w.written, w.longest, w.lastAck = append(w.written, key), max(w.longest, now.Sub(w.lastAck)), now
			if now.Sub(start) >= d {
				return nil
			}
		}
		if err := sleep(ctx, writePause); err != nil {
			return fmt.Errorf("writes through %s are still down: %w", w.through.Name(), err)
		}
	}
}

// readBack makes sure that every acknowledged write is there, and deletes them.
func (w *writer) readBack(ctx context.Context) error {
	stored, err := get[[]string](ctx, w.through, "/v1/kv/"+w.prefix+"?keys&consistent")
	if err != nil {
		return err
	}
	for _, key := range w.written {
		if _, found := slices.BinarySearch(stored, key); !found {
			return fmt.Errorf("the acknowledged write of %s is lost", key)
		}
	}
	_, err = w.through.call(ctx, http.MethodDelete, "/v1/kv/"+w.prefix+"?recurse", "")
	return err
}

// A fault harms the leader or all, lets w write until the outage is over, and undoes the
// harm even if that fails. It returns a verb for what it did.
type fault func(ctx context.Context, leader *agent, w *writer) (deed string, err error)

func (*cluster) freeze(ctx context.Context, leader *agent, w *writer) (string, error) {
	if err := leader.Freeze(); err != nil {
		return "", err
	}
	return "froze", errors.Join(w.writeFor(ctx, minFreeze), leader.Thaw())
}

func (c *cluster) kill(ctx context.Context, leader *agent, w *writer) (string, error) {
	leader.Kill()
	leader.closeProxy() // It would accept for the dead process, which would seem paused.
	return "killed", errors.Join(w.writeFor(ctx, warmUp), c.start(leader, leader.Name()))
}

func (*cluster) pause(ctx context.Context, leader *agent, w *writer) (string, error) {
	if err := leader.Freeze(); err != nil {
		return "", err
	}
	thawed := make(chan error)
	time.AfterFunc(pauseLength, func() { thawed <- leader.Thaw() })
	return "paused", errors.Join(w.writeFor(ctx, pauseLength+warmUp), <-thawed)
}

// restartAll kills every agent and starts them again. The outage counts from the start,
// since no cluster can shorten the time for which it is switched off.
func (c *cluster) restartAll(ctx context.Context, _ *agent, w *writer) (string, error) {
	for _, a := range c.agents {
		a.Kill()
		a.closeProxy()
	}
	w.lastAck = time.Now()
	for _, a := range c.agents {
		if err := c.start(a, a.Name()); err != nil {
			return "", err
		}
	}
	return restartedAll, w.writeFor(ctx, warmUp)
}

// try writes through a follower while the cluster suffers a fault.
func (c *cluster) try(ctx context.Context, harm fault) (trial, error) {
	for {
		leader, before, err := c.settle(ctx)
		if err != nil {
			return trial{}, err
		}
		follower := c.agents[(slices.Index(c.agents, leader)+1)%len(c.agents)]
		w := &writer{through: follower, prefix: "demo/"}
		if err := w.writeFor(ctx, warmUp); err != nil {
			return trial{}, err
		}
		// After an election in the meantime we would harm a follower, and
		// report an outage that is far too short.
		if _, now, err := c.settled(ctx); err == nil && now.Term == before.Term {
			t, err := outage(ctx, harm, leader, w)
			t.peers = now.Peers
			return t, err
		}
	}
}

func outage(ctx context.Context, harm fault, leader *agent, w *writer) (trial, error) {
	before, err := get[node.Status](ctx, w.through, httpapi.StatusPath)
	if err != nil {
		return trial{}, err
	}
	w.lastAck, w.longest = time.Now(), 0
	deed, err := harm(ctx, leader, w)
	if err != nil {
		return trial{}, err
	}
	// The read comes first, since it waits out an election that is under way.
	if err := w.readBack(ctx); err != nil {
		return trial{}, err
	}
	after, err := get[node.Status](ctx, w.through, httpapi.StatusPath)
	t := trial{
		deed: deed, leader: leader.Name(), successor: after.Leader, elections: after.Term - before.Term,
		outage: w.longest, allowance: before.Allowances.Pause, acknowledged: len(w.written),
	}
	if after.Causes != before.Causes {
		t.cause = after.LastCause
	}
	return t, err
}
