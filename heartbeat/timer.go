package heartbeat

import (
	"context"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
)

// wakeBy makes sure that the timer loop runs by the given time.
func (n *Node) wakeBy(t time.Time) {
	if t.Before(n.wakeAt) {
		// A time that has passed already must not look like oversleep.
		n.wakeAt = instant.Max(t, instant.Min(n.wakeAt, time.Now()))
		n.kick()
	}
}

// putOff keeps the timer of a follower that has just been heard from firing for nothing.
func (n *Node) putOff(now time.Time) {
	if n.leading || n.follow.suspected || n.follow.owesReport || !now.Before(n.wakeAt) {
		return
	}
	if next := n.nextWatch(now, n.releaseReports(now, n.nextTend)); next.After(n.wakeAt) {
		if n.wakeAt = next; n.alarm != nil && n.alarm.Set(next.Sub(now)) {
			n.timer.Stop()
		} else {
			n.timer.Reset(next.Sub(now))
		}
	}
}

// alarmLoop wakes the timer loop at a time that was put off. From there on its own timer takes over.
func (n *Node) alarmLoop() {
	defer context.AfterFunc(n.ctx, n.alarm.Close)()
	for n.alarm.Wait() {
		n.kick()
	}
}

func (n *Node) timerLoop() {
	defer n.timer.Stop()
	cpu := sched.Of(n.cfg.Conn)
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.timer.C:
		case <-n.kicked:
		}
		cpu.AwaitSimulatedCPU()
		n.mu.Lock()
		n.timer.Reset(time.Until(n.tick()))
		n.mu.Unlock()
	}
}

// tick does what is due, and returns when something next will be. The lock is held.
func (n *Node) tick() time.Time {
	now := time.Now()
	n.excuseOversleep(now)

	if !now.Before(n.nextTend) {
		n.nextTend = now.Add(time.Hour)
		if n.mode != Silent {
			n.nextTend = n.tendLinks(now)
			n.follow.reach = n.reach(now)
		}
	}
	if n.leading {
		n.wakeAt = instant.Min(n.nextTend, n.paceBeats(now))
		return n.wakeAt
	}
	n.watch(now)
	if n.reportDue(now) {
		var testimony []byte
		if n.cfg.Testimony != nil {
			n.mu.Unlock()
			testimony = n.cfg.Testimony()
			n.mu.Lock()
		}
		n.postReports(testimony[:min(len(testimony), MaxPayload)], now)
	}
	n.wakeAt = n.nextWatch(now, n.releaseReports(now, n.nextTend))
	return n.wakeAt
}
