//go:build unix

package consullike

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/consul/api"
)

// stallDisk holds up the writes of an agent that was built with the hooks.
func (a *agent) stallDisk() (resume func()) {
	file := filepath.Join(a.dir, "stall")
	check(a.t, os.WriteFile(file, nil, 0o600))
	return func() { check(a.t, os.Remove(file)) }
}

func TestAStalledDiskIsSurvived(t *testing.T) {
	t.Parallel()
	// With this multiplier, a plugin without the store would wait longer than the test does.
	c := newCluster(t, 3, key, "-raft-multiplier", "10")
	for _, a := range c {
		a.program = hookedBinary(t)
	}
	c.start()

	// On a busy machine a pause can depose the leader first.
	var former, witness *agent
	eventually(t, "a handover for the disk", func() bool {
		leader, followers := c.arm()
		defer leader.stallDisk()()
		former, witness = leader, followers[0]
		eventually(t, "a write during the stall", func() bool { return witness.do("PUT", "/v1/kv/k", "v").code == 200 })
		return strings.Contains(leader.Output(), "for the leader's disk")
	})
	eventually(t, "the page to tell of it", func() bool {
		return strings.Contains(witness.do("GET", "/v1/internal/cluster", "").body, "Leader "+former.name+" handed over: an entry had waited")
	})
	eventually(t, "every copy to have the write", func() bool {
		leader, followers := c.settle()
		stale := &api.QueryOptions{AllowStale: true}
		return leader.get("k", stale)+followers[0].get("k", stale)+followers[1].get("k", stale) == "vvv"
	})

	witness.Kill()
	stored, err := os.ReadFile(filepath.Join(witness.dir, "raft.db"))
	check(t, err)
	if !bytes.Contains(stored, []byte("dynatune.probe")) {
		t.Fatal("the follower has not written the probe's key")
	}
	witness.start("-dynatune=false")
	eventually(t, "stock raft to open the data", func() bool { return witness.get("k", &api.QueryOptions{AllowStale: true}) == "v" })
}
