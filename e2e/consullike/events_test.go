//go:build unix

package consullike

import (
	"encoding/json"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/event"
)

func (a *agent) events() (events []event.Event) {
	_ = json.Unmarshal([]byte(a.do("GET", "/v1/agent/dynatune/events", "").body), &events)
	return events
}

func TestFrozenFollowersAreAnOutageForWantOfAQuorum(t *testing.T) {
	t.Parallel()
	const frozen = 3 * time.Second
	c := startCluster(t, 3)
	var leader *agent
	// On a busy machine a stall can depose the leader first, so the fault is repeated until it shows.
	eventually(t, "each agent to list the outage", func() bool {
		var followers cluster
		leader, followers = c.arm()
		for _, a := range followers {
			a.freeze()
		}
		time.Sleep(frozen)
		for _, a := range followers {
			a.thaw()
		}
		c.arm()
		return !slices.ContainsFunc(c, func(a *agent) bool {
			var status struct {
				Failovers []struct {
					Cause  event.Cause
					Length time.Duration
				}
			}
			check(t, json.Unmarshal([]byte(a.do("GET", "/v1/internal/node", "").body), &status))
			want := event.Unknown // a frozen agent has seen nothing, and must blame nobody
			if a == leader {
				want = event.Quorum
			}
			for _, f := range status.Failovers {
				if f.Cause == want && f.Length > frozen*9/10 {
					return false
				}
			}
			t.Logf("%s: %q", a.name, a.events())
			return true
		})
	})
	if !slices.ContainsFunc(leader.events(), func(e event.Event) bool { return e.Kind == event.QuorumLost }) {
		t.Errorf("the leader has the events %q", leader.events())
	}
	leader.awaitOutput("reaches no quorum")
}

func TestOneRequestMakesTheClusterForgetItsStalls(t *testing.T) {
	t.Parallel()
	const most = 300 * time.Millisecond
	c := startCluster(t, 3, "-max-allowance", most.String())
	_, followers := c.arm()
	allow := func(want time.Duration) bool {
		return !slices.ContainsFunc(c, func(a *agent) bool { return a.status().Allowances.Pause != want })
	}
	eventually(t, "a stall to be learned, up to the cap", func() bool {
		followers[0].freeze()
		time.Sleep(200 * time.Millisecond)
		followers[0].thaw()
		return allow(most)
	})
	// A busy machine keeps teaching new stalls.
	eventually(t, "the stall to be forgotten", func() bool {
		if got := followers[1].do("DELETE", "/v1/operator/dynatune/stalls", ""); got.code != http.StatusOK {
			t.Fatalf("got %+v", got)
		}
		return allow(0)
	})
}

func TestThePluginsRoutesNeedTheTokenAndThePlugin(t *testing.T) {
	t.Parallel()
	tuned, stock := newAgent(t, "n1", "a-token-for-tests"), newAgent(t, "n2", "a-token-for-tests", "-dynatune=false")
	cluster{tuned, stock}.start()
	for path, method := range map[string]string{"/v1/agent/dynatune/status": "GET", "/v1/agent/dynatune/metrics": "GET", "/v1/operator/dynatune/stalls": "DELETE"} {
		got := []int{tuned.do(method, path, "").code, tuned.do(method, path, "", "X-Consul-Token", "wrong").code, stock.do(method, path, "").code}
		if want := []int{http.StatusOK, http.StatusForbidden, http.StatusNotFound}; !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", path, got, want)
		}
	}
}
