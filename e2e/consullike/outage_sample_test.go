//go:build unix

package consullike

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/hashicorp/consul/api"
)

// A sampleGroup is consul-like as a group.
type sampleGroup struct{ agents }

// startSample starts agents with raft's default time-outs. They agree on their own keys,
// as they do by default.
func startSample(t *testing.T, dirs dataDirs, plugin bool) group {
	c := newCluster(t, groupSize, "", "-raft-multiplier", "1", fmt.Sprint("-dynatune=", plugin))
	for server, a := range c {
		a.dir = dirs[server]
	}
	return sampleGroup{agents{t, c.start()}}
}

func (g sampleGroup) restart(server int) { g.cluster[server].start() }

func (g sampleGroup) putRequest(server int, key string) request {
	return request{http.MethodPut, "http://" + g.cluster[server].http + "/v1/kv/" + key, "v"}
}

func (g sampleGroup) localKeys(server int, prefix string) ([]string, error) {
	keys, _, err := g.cluster[server].KV().Keys(prefix, "", &api.QueryOptions{AllowStale: true})
	return keys, err
}
