//go:build linux

package kernel

import (
	"slices"
	"sync"
	"testing"
)

// A system is a column of the tables.
type system string

const (
	plugin system = "plugin"
	stock  system = "stock"
)

// sideBySide runs f for both systems at once, so that both meet the same load on the machine.
func sideBySide[R result | mixResult](t *testing.T, f func(*testing.T, system) R) map[system]R {
	var (
		wg      sync.WaitGroup
		mu      sync.Mutex
		results = map[system]R{}
	)
	for _, s := range []system{plugin, stock} {
		wg.Go(func() {
			t.Run(string(s), func(t *testing.T) {
				r := f(t, s)
				mu.Lock()
				defer mu.Unlock()
				results[s] = r
			})
		})
	}
	wg.Wait()
	return results
}

const clusterSize = 3

// A cluster is the hosts of one system, on a network of their own.
type cluster struct {
	t      *testing.T
	system system
	hosts  []*host
}

func startCluster(t *testing.T, s system, ipv6 bool) *cluster {
	c, n := &cluster{t: t, system: s}, newNetwork(t, ipv6)
	for port := range byte(clusterSize) {
		c.hosts = append(c.hosts, newHost(t, n, port+1, s))
	}
	c.hosts[0].powerOn()
	c.hosts[0].start("-bootstrap")
	for _, h := range c.hosts[1:] {
		c.boot(h)
	}
	c.ready()
	return c
}

func (c *cluster) boot(h *host) {
	c.t.Helper()
	h.powerOn()
	c.restart(h)
}

// restart starts a host's agent with -join, which also announces a new address.
func (c *cluster) restart(h *host) {
	c.t.Helper()
	var flags []string
	for _, other := range c.without(h) {
		flags = append(flags, "-join", other.api.addr.String())
	}
	h.start(flags...)
}

func (c *cluster) without(gone *host) []*host {
	return slices.DeleteFunc(slices.Clone(c.hosts), func(h *host) bool { return h == gone })
}

// settle waits until all hosts vote at their present addresses, follow one leader, and have its log.
func (c *cluster) settle() (leader *host) {
	c.t.Helper()
	return c.await("the cluster to settle", func(status) bool { return true })
}

// ready is settle, and also waits for fast failover where the plugin is on.
func (c *cluster) ready() (leader *host) {
	c.t.Helper()
	return c.await("the cluster to be ready for a failure", func(s status) bool { return s.Armed || !s.Dynatune })
}

func (c *cluster) await(what string, ok func(status) bool) (leader *host) {
	c.t.Helper()
	// Entries in flight keep the logs a little apart.
	const slack = 20
	eventually(c.t, what, func() bool {
		name := c.hosts[0].status().Leader
		i := slices.IndexFunc(c.hosts, func(h *host) bool { return h.name == name })
		if i < 0 {
			return false
		}
		leader = c.hosts[i]
		last := leader.status().LastIndex
		return !slices.ContainsFunc(c.hosts, func(h *host) bool {
			s, voters := h.status(), h.voters()
			return s.Leader != name || s.LastIndex+slack < last || !ok(s) ||
				slices.ContainsFunc(c.hosts, func(v *host) bool { return !slices.Contains(voters, v.raftAddr()) })
		})
	})
	return leader
}

// term returns the highest term of the running agents.
func (c *cluster) term() (term uint64) {
	for _, h := range c.hosts {
		if h.agent != nil {
			term = max(term, h.status().Term)
		}
	}
	return term
}
