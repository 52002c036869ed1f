//go:build unix

package consullike

import (
	"fmt"
	"testing"
)

func TestPriorityWithoutAKey(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4, "")
	for i, a := range c {
		a.flags = append(a.flags, "-priority", fmt.Sprint(i))
	}
	leader, followers := c.start().arm()
	eventually(t, "heartbeats on UDP", func() bool {
		leader, followers = c.arm()
		return leader.path(followers[0]) == "udp"
	})
	leader.Kill()
	if next, _ := followers.settle(); next != followers[len(followers)-1] {
		t.Errorf("%s took over from %s", next.name, leader.name)
	}
}

func TestKeyOnOneSideOnly(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, "")
	c[2].key = key
	c.start()
	eventually(t, "UDP between the agents without a key, and stock heartbeats to the third", func() bool {
		return c[0].path(c[1]) == "udp" && c[0].path(c[2]) == "inner"
	})
	c[2].put("k", "v")
	if got := c[1].get("k", nil); got != "v" {
		t.Errorf("read %q", got)
	}
}
