package heartbeat

import (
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

func (n *Node) timerLoop() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	cpu := sched.Of(n.cfg.Conn)
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-timer.C:
		case <-n.kicked:
		}
		cpu.AwaitSimulatedCPU()
		timer.Reset(time.Until(n.tick()))
	}
}

// tick does what is due, and returns when something next will be.
func (n *Node) tick() time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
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
