//go:build unix

package vaultlike

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

// hostEnv makes this program a host, and holds its configuration.
const hostEnv = "VAULTLIKE_HOST"

// patience bounds every wait. It is also the client's time-out.
const patience = time.Minute

var ids = []raft.ServerID{"a", "b", "c"}

func TestMain(m *testing.M) {
	demo.Init()
	encoded := os.Getenv(hostEnv)
	if encoded == "" {
		m.Run()
		return
	}
	var conf hostConfig
	err := json.Unmarshal([]byte(encoded), &conf)
	if err == nil {
		err = runHost(conf)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// A cluster is three processes of the host.
type cluster struct {
	t       *testing.T
	variant variant
	group   *demo.Group
	servers map[raft.ServerID]addresses
	procs   map[raft.ServerID]*demo.Process
	http    *http.Client
}

func startCluster(t *testing.T, v variant) *cluster {
	group, err := demo.NewGroup("vaultlike")
	check(t, err)
	c := &cluster{
		t: t, variant: v, group: group, servers: map[raft.ServerID]addresses{}, procs: map[raft.ServerID]*demo.Process{},
		http: &http.Client{Transport: &http.Transport{}, Timeout: patience},
	}
	t.Cleanup(func() { check(t, group.Close()) })
	free := func() string {
		addr, err := demo.FreeAddr()
		check(t, err)
		return addr
	}
	for _, id := range ids {
		c.servers[id] = addresses{Raft: free(), Cluster: free(), API: free()}
	}
	for _, id := range ids {
		c.start(id)
	}
	return c
}

func (c *cluster) start(id raft.ServerID) {
	conf, err := json.Marshal(hostConfig{Variant: c.variant, ID: id, Dir: filepath.Join(c.group.Dir(), string(id)), Servers: c.servers})
	check(c.t, err)
	p, err := c.group.Start(string(id), []string{hostEnv + "=" + string(conf), "GORACE=atexit_sleep_ms=0"})
	check(c.t, err)
	c.procs[id] = p
	c.t.Cleanup(func() {
		if strings.Contains(p.Output(), "DATA RACE") {
			c.t.Errorf("%s has a data race", id)
		}
		if c.t.Failed() {
			c.t.Logf("%s:\n%s", id, p.Output())
		}
	})
}

// freeze returns once the process has stopped, which kill(2) does not promise.
func (c *cluster) freeze(id raft.ServerID) {
	check(c.t, c.procs[id].Freeze())
	for {
		if _, err := syscall.Wait4(c.procs[id].PID(), nil, syscall.WUNTRACED, nil); !errors.Is(err, syscall.EINTR) {
			check(c.t, err)
			return
		}
	}
}

// restart stops a server in good order, starts it, and waits until it has caught up.
func (c *cluster) restart(id raft.ServerID) {
	p := c.procs[id]
	check(c.t, p.Signal(syscall.SIGTERM))
	c.await("the end of "+string(id), func() bool { return p.Err() != nil })
	if p.Wait() != 0 {
		c.t.Fatal(p.Err())
	}
	c.start(id)
	commit := c.health(c.leader(ids...)).Commit
	c.await(string(id)+" to catch up", func() bool { return c.health(id).Applied >= commit })
}

// health is zero for a server that is down.
func (c *cluster) health(id raft.ServerID) health {
	var h health
	resp, err := c.http.Get("http://" + c.servers[id].API + "/health")
	if err != nil {
		return h
	}
	defer resp.Body.Close()
	check(c.t, json.NewDecoder(resp.Body).Decode(&h))
	return h
}

// leader waits until the given servers agree that one of them is active.
func (c *cluster) leader(among ...raft.ServerID) (leader raft.ServerID) {
	c.await("a leader", func() bool {
		leader = c.health(among[0]).Leader
		disagrees := func(id raft.ServerID) bool { return c.health(id).Leader != leader }
		return slices.Contains(among, leader) && c.health(leader).Active && !slices.ContainsFunc(among, disagrees)
	})
	return leader
}

// ready waits until the cluster has a leader, and fast failover if it runs the plugin.
func (c *cluster) ready() (leader raft.ServerID, standbys []raft.ServerID) {
	c.await("fast failover", func() bool {
		return c.variant.Patch == stock || !slices.ContainsFunc(ids, func(id raft.ServerID) bool { return !c.health(id).Armed })
	})
	leader = c.leader(ids...)
	return leader, except(leader)
}

func except(these ...raft.ServerID) []raft.ServerID {
	return slices.DeleteFunc(slices.Clone(ids), func(id raft.ServerID) bool { return slices.Contains(these, id) })
}

// ask makes one attempt at a request.
func (c *cluster) ask(ctx context.Context, id raft.ServerID, req request) (string, error) {
	body, err := json.Marshal(req)
	if err != nil {
		return "", err
	}
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+c.servers[id].API+"/secret", bytes.NewReader(body))
	if err != nil {
		return "", err
	}
	resp, err := c.http.Do(post)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", resp.Status, answer)
	}
	return string(answer), err
}

// put writes a secret, with as many attempts as that takes.
func (c *cluster) put(id raft.ServerID, key, value string) {
	c.await("a write", func() bool {
		_, err := c.ask(c.t.Context(), id, request{Write: true, Key: key, Value: value})
		return err == nil
	})
}

func (c *cluster) await(what string, ok func() bool) {
	c.t.Helper()
	for began := time.Now(); !ok(); time.Sleep(50 * time.Millisecond) {
		if time.Since(began) > patience {
			c.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
