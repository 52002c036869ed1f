package dynatune

import (
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/telemetry"
)

// report runs the periodic checks, and sends metrics and warnings. It has a
// goroutine of its own, so that a slow sink or log delays no failover.
func (t *Transport) report() {
	defeated := t.cfg.ineffective(t.socketless, t.unsent)
	t.monitor.WarnOfSettings(defeated)
	check := dialCheck{dial: dialer(&t.cfg, t.inner, func() []raft.Server { return t.current().servers })}
	checksDial := t.cfg.PauseTolerance > 0 && check.dial != nil &&
		!slices.ContainsFunc(defeated, func(s IneffectiveSetting) bool { return s.Setting == "PauseTolerance" })
	poolSize := sync.OnceValues(func() (int, bool) { return raftfacts.PoolSize(t.inner) })

	ticker := time.NewTicker(telemetry.Every)
	defer ticker.Stop()
	for {
		select {
		case <-t.work.Done():
			return
		case <-ticker.C:
		}
		status, report := t.status()
		t.noteConditions(status, report.Streams)
		t.monitor.Report(report)
		t.monitor.WatchPool(report.Layer.Peers, poolSize)
		if checksDial {
			t.checkDial(&check, status, report.Layer)
		}
	}
}

func (t *Transport) checkDial(check *dialCheck, s Status, layer heartbeat.Status) {
	var leader leaderRun
	for _, peer := range layer.Peers {
		if s.Mode == ModeOn && peer.ID == string(s.Leader) && peer.Session != 0 {
			leader = leaderRun{peer.Addr, peer.Session}
		}
	}
	check.step(t.work.Context(), leader, t.current().raft.LastContact(), layer.Params.RTT)
	t.monitor.NoteDial(check.reason)
}
