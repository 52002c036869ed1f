//go:build unix

package consullike

import (
	"strconv"
	"testing"

	"github.com/hashicorp/consul/api"
)

func TestFollowerAnswersADefaultReadFromItsOwnCopy(t *testing.T) {
	t.Parallel()
	leader, followers := startCluster(t, 3).settle()
	wantOwnCopies(t, leader, followers)
}

// A forwarded read would leave the follower's own copy behind, until the leader's next append.
func wantOwnCopies(t *testing.T, leader *agent, followers cluster) {
	t.Helper()
	for i := range 20 {
		want, follower := strconv.Itoa(i), followers[i%2]
		leader.put("k", want)
		if got, own := follower.get("k", nil), follower.get("k", &api.QueryOptions{AllowStale: true}); got != want || own != want {
			t.Fatalf("after a write of %s, %s answered %q, and then held %q", want, follower.name, got, own)
		}
	}
}

func TestFollowerForwardsAReadToALeaderWithoutThePlugin(t *testing.T) {
	t.Parallel()
	leader, followers := startCluster(t, 3, "-dynatune=false").settle()
	follower := followers[0]
	follower.Kill()
	follower.start("-dynatune=true")
	eventually(t, "the follower to know its leader", func() bool { return follower.status().Leader == leader.name })
	for i := range 5 {
		want := strconv.Itoa(i)
		leader.put("k", want)
		if got := follower.get("k", nil); got != want {
			t.Errorf("after a write of %s the follower answered %q", want, got)
		}
	}
}
