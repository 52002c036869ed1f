package dynatune

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/telemetry"
)

// report runs the periodic checks, and sends metrics and warnings. It has a
// goroutine of its own, so that a slow sink or log delays no failover.
func (t *Transport) report() {
	t.monitor.WarnOfSettings(t.cfg.ineffective(t.socketless, t.unsent))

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
	}
}
