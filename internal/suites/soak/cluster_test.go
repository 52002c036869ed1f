package soak

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

// A cluster is three processes on loopback, whose leader writes steadily.
type cluster struct {
	*testing.T
	group *demo.Group
	nodes []*demo.Process
}

// startCluster returns once the nodes have a leader, and with the plugin have tuned.
func startCluster(t *testing.T, s settings) *cluster {
	t.Helper()
	c := &cluster{T: t}
	encoded, err := json.Marshal(s)
	c.must(err)
	c.group, err = demo.NewGroup("soak")
	c.must(err)
	t.Cleanup(func() { _ = c.group.Close() })
	addrs := make([]string, 3)
	for i := range addrs {
		addrs[i], err = demo.FreeAddr()
		c.must(err)
	}
	for i, addr := range addrs {
		args := append([]string{string(encoded), filepath.Join(c.group.Dir(), fmt.Sprint(i)), addr}, addrs...)
		node, err := c.group.Start(addr, []string{roleVariable + "=node"}, args...)
		c.must(err)
		c.nodes = append(c.nodes, node)
	}
	c.settle()
	return c
}

// settle waits until all nodes are ready in one term, and returns its leader.
func (c *cluster) settle() (leader *demo.Process) {
	c.Helper()
	c.await("a settled leader", func() bool {
		leader = c.leader()
		return leader != nil && !slices.ContainsFunc(c.nodes, func(p *demo.Process) bool {
			return !latest(p).Ready || latest(p).Term != latest(leader).Term
		})
	})
	return leader
}

func (c *cluster) leader() *demo.Process {
	if i := slices.IndexFunc(c.nodes, func(p *demo.Process) bool { return latest(p).Leads }); i >= 0 {
		return c.nodes[i]
	}
	return nil
}

// total returns the highest term, and the writes of all nodes.
func (c *cluster) total() (term, writes uint64) {
	for _, p := range c.nodes {
		r := latest(p)
		term, writes = max(term, r.Term), writes+r.Writes
	}
	return term, writes
}

func (c *cluster) await(what string, cond func() bool) {
	c.Helper()
	for deadline := time.Now().Add(time.Minute); !cond(); time.Sleep(20 * time.Millisecond) {
		for _, p := range c.nodes {
			c.must(p.Err())
		}
		if time.Now().After(deadline) {
			c.Fatalf("not within a minute: %s; %s reports %+v", what, c.nodes[0].Name(), latest(c.nodes[0]))
		}
	}
}

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

// reports returns those that the node's output still holds, oldest first.
func reports(p *demo.Process) (all []report) {
	for line := range strings.Lines(p.Output()) {
		var r report
		if json.Unmarshal([]byte(line), &r) == nil {
			all = append(all, r)
		}
	}
	return all
}

func latest(p *demo.Process) (r report) {
	for _, line := range slices.Backward(strings.Split(p.Output(), "\n")) {
		if json.Unmarshal([]byte(line), &r) == nil {
			break
		}
	}
	return r
}
