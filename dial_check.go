package dynatune

import (
	"context"
	"fmt"
	"time"
)

const (
	// A leader is dialled only once it has lasted this long, so that a run of elections costs no dials.
	dialCheckAfter = 4 * time.Second
	// A check has failed if it takes four round trips and this much more.
	dialCheckSlack = 500 * time.Millisecond
	// Dial is reported after this many failures in a row, and is then tried more rarely.
	dialCheckAttempts = 3
	dialRetryEvery    = time.Minute
	// A Dial that works is checked again, since a firewall may change.
	dialRecheckEvery = 10 * time.Minute
)

// A leaderRun is one run of a leader's process. The zero value means no leader to check.
type leaderRun struct {
	addr    string
	session uint64
}

type dialResult struct {
	leader leaderRun
	ended  time.Time
	err    error
}

// A dialCheck finds out, before a pause depends on it, whether Config.Dial reaches
// the leader. It has at most one dial in flight, and belongs to one goroutine.
type dialCheck struct {
	dial dialFunc

	leader   leaderRun
	due      time.Time
	inFlight chan dialResult // nil if no dial is
	// unconfirmed is a failure that counts only once the leader is heard after it,
	// since a dial to a dead leader is right to fail.
	unconfirmed *dialResult
	failures    int // in a row

	// reason says why Dial is taken not to work. It is empty until then, and after a success.
	reason string
}

// step takes in the last dial's result, and starts the next dial if it is due.
// The leader was last heard at heard, over a path with the given round trip.
func (c *dialCheck) step(ctx context.Context, leader leaderRun, heard time.Time, rtt time.Duration) {
	now := time.Now()
	if leader != c.leader {
		c.leader, c.due, c.unconfirmed, c.failures = leader, now.Add(dialCheckAfter), nil, 0
	}
	select {
	case result := <-c.inFlight:
		c.inFlight = nil
		if result.leader == leader && result.err == nil {
			c.due, c.failures, c.reason = now.Add(dialRecheckEvery), 0, ""
		} else if result.leader == leader {
			c.unconfirmed = &result
		}
	default:
	}
	if failure := c.unconfirmed; failure != nil && heard.After(failure.ended) {
		c.unconfirmed = nil
		if c.failures++; c.failures >= dialCheckAttempts {
			c.due = now.Add(dialRetryEvery)
			c.reason = fmt.Sprintf("Dial does not reach the live leader at %s (%v); set Dial to connect as raft's transport does", leader.addr, failure.err)
		}
	}
	if leader != (leaderRun{}) && c.inFlight == nil && c.unconfirmed == nil && !now.Before(c.due) {
		c.inFlight = make(chan dialResult, 1)
		// Close does not wait for this goroutine, since a host's Dial may ignore its context.
		go c.try(ctx, leader, 4*rtt+dialCheckSlack, c.inFlight)
	}
}

func (c *dialCheck) try(ctx context.Context, leader leaderRun, limit time.Duration, result chan<- dialResult) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	conn, err := c.dial(ctx, "tcp", leader.addr)
	if conn != nil && err == nil {
		_ = conn.Close()
	}
	result <- dialResult{leader, time.Now(), err}
}
