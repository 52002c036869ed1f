//go:build linux

package kernel

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/register"
)

// The sample's stale reads make no promise, so they stand in for a plugin that breaks its own.
func TestCheckCatchesStaleReadsFromACutOffFollower(t *testing.T) {
	needSandbox(t)
	c := startCluster(t, plugin, false)
	clients := startClients(c, staleReads)
	heal := isolate(c, c.without(c.ready())[0])
	time.Sleep(time.Second)
	heal()
	if register.Linearizable(t, clients.finish()) {
		t.Error("the check passes a history with stale reads")
	}
}
