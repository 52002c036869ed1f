package heartbeat

import (
	"context"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/detector"
	"github.com/raftdynatune/raft-dynatune/internal/direct"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
)

// clock is the node's one timer.
type clock struct {
	timer  *time.Timer
	alarm  *direct.Alarm // the kernel's timer, where the system has such
	kicked chan struct{}
	cpu    sched.CPU

	wakeAt   time.Time // when the timer loop means to run next
	nextTend time.Time
}

// lock takes the lock for an event, and returns the time. If the timer is overdue, this node
// has not been running, and the detector must know that before it judges the event.
func (n *Node) lock() time.Time {
	n.mu.Lock()
	now := time.Now()
	if late := now.Sub(n.clock.wakeAt); late > detector.TimerSlack && !n.clock.wakeAt.IsZero() {
		n.clock.wakeAt = now
		n.detector.Overslept(late, now)
		n.past.overslept(late, now)
		n.react(now)
		n.kick()
	}
	return now
}

// wakeBy makes sure that the timer loop runs by the given time.
func (n *Node) wakeBy(t time.Time) {
	if c := &n.clock; t.Before(c.wakeAt) {
		// A time that has passed already must not look like oversleep.
		c.wakeAt = instant.Max(t, instant.Min(c.wakeAt, time.Now()))
		n.kick()
	}
}

// tendNow has the timer loop look after the links at once.
func (n *Node) tendNow() {
	n.clock.nextTend = time.Now()
	n.kick()
}

// putOff keeps the timer of a follower that has just been heard from firing for nothing.
func (n *Node) putOff(now time.Time) {
	c := &n.clock
	if n.leading || n.reporter.Due || !now.Before(c.wakeAt) {
		return
	}
	if next := n.nextWatch(now); next.After(c.wakeAt) {
		if c.wakeAt = next; c.alarm != nil && c.alarm.Set(next.Sub(now)) {
			c.timer.Stop()
		} else {
			c.timer.Reset(next.Sub(now))
		}
	}
}

// nextWatch returns when the timer loop of a follower should next run.
func (n *Node) nextWatch(now time.Time) time.Time {
	next := n.detector.Next(now, n.clock.nextTend)
	if n.awaitsVacancy() {
		next = instant.Min(next, instant.Max(n.owesUntil(), now))
	}
	if n.reporter.Due && n.reports(now) {
		return instant.Min(next, instant.Max(n.reporter.Next, now))
	}
	return next
}

// alarmLoop wakes the timer loop at a time that was put off. From there on its own timer takes over.
func (n *Node) alarmLoop() {
	defer context.AfterFunc(n.life.Context(), n.clock.alarm.Close)()
	for n.clock.alarm.Wait() {
		n.kick()
	}
}

func (n *Node) timerLoop() {
	c := &n.clock
	defer c.timer.Stop()
	for {
		select {
		case <-n.life.Done():
			return
		case <-c.timer.C:
		case <-c.kicked:
		}
		c.cpu.AwaitSimulatedCPU()
		c.wakeAt = n.tick(n.lock())
		c.timer.Reset(time.Until(c.wakeAt))
		n.mu.Unlock()
	}
}

// tick does what is due, and returns when something next will be. The lock is held.
func (n *Node) tick(now time.Time) time.Time {
	c := &n.clock
	if n.mode == Silent {
		c.nextTend = now.Add(time.Hour)
	} else if !now.Before(c.nextTend) {
		c.nextTend = n.tendLinks(now)
	}
	if n.leading {
		n.standing.Alive(n.cfg.MaxAllowance, now)
		return instant.Min(c.nextTend, n.paceBeats(now))
	}
	n.tendStart(now)
	n.probe(n.detector.Tick(n.book.Voting(), now), now)
	n.react(now)
	if n.reporter.Due && n.reports(now) && !now.Before(n.reporter.Next) {
		var testimony []byte
		if n.cfg.Testimony != nil {
			n.mu.Unlock()
			testimony = n.cfg.Testimony()
			n.mu.Lock()
		}
		n.postReports(testimony[:min(len(testimony), MaxPayload)], now)
	}
	return n.nextWatch(now)
}
