//go:build unix

package consullike

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/consul/api"
)

const key = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="

var portsUsed atomic.Int32

// freeAddr hands out ports from below the ephemeral range and the demo's, so
// that one stays free while its agent is down.
func freeAddr(t *testing.T) string {
	for range 100 {
		addr := fmt.Sprintf("127.0.0.1:%d", 10000+(os.Getpid()*200+int(portsUsed.Add(1)))%10000)
		if tcp, err := net.Listen("tcp", addr); err == nil {
			udp, err := net.ListenPacket("udp", addr)
			tcp.Close()
			if err == nil {
				udp.Close()
				return addr
			}
		}
	}
	t.Fatal("no free port")
	return ""
}

// An agent is one node, across restarts.
type agent struct {
	*process
	*api.Client
	t                     *testing.T
	name, dir, raft, http string
	program, token, key   string
	flags                 []string
}

func newAgent(t *testing.T, name, token string, flags ...string) *agent {
	a := &agent{t: t, name: name, program: binary, token: token, key: key, flags: flags, dir: t.TempDir(), raft: freeAddr(t), http: freeAddr(t)}
	a.Client = newClient(t, a.http, token)
	return a
}

func newClient(t *testing.T, addr, token string) *api.Client {
	// With no connection reuse, a restart leaves no dead connection behind.
	transport := &http.Transport{DisableKeepAlives: true}
	client, err := api.NewClient(&api.Config{
		Address: addr, Scheme: "http", Token: token, HttpClient: &http.Client{Timeout: patience, Transport: transport},
	})
	check(t, err)
	return client
}

// start runs the agent. Of two flags with one name, the later counts.
func (a *agent) start(flags ...string) *agent {
	a.t.Helper()
	a.process = runProgram(a.t, a.program, []string{"CONSUL_LIKE_TOKEN=" + a.token, "CONSUL_LIKE_ENCRYPT=" + a.key}, slices.Concat(
		[]string{"agent", "-node", a.name, "-data-dir", a.dir, "-raft-addr", a.raft, "-http-addr", a.http}, a.flags, flags)...)
	return a
}

type response struct {
	code   int
	header http.Header
	body   string
}

// do sends what the Consul client cannot. A failure has code 0.
func (a *agent) do(method, uri, body string, header ...string) response {
	req, err := http.NewRequestWithContext(a.t.Context(), method, "http://"+a.http+uri, strings.NewReader(body))
	if err != nil {
		return response{body: err.Error()}
	}
	req.Close = true
	req.Header.Set("X-Consul-Token", a.token)
	for pair := range slices.Chunk(header, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := (&http.Client{Timeout: patience}).Do(req)
	if err != nil {
		return response{body: err.Error()}
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err != nil {
		return response{body: err.Error()}
	}
	return response{resp.StatusCode, resp.Header, string(answer)}
}

type status struct {
	Leader, State   string
	Dynatune, Armed bool
	Term            uint64
	LastCause       string
	Causes          struct{ Refused, Paused, Silent, Resigned uint64 }
	Allowances      struct{ Pause, Freeze time.Duration }
	Needless        uint64
	Peers           []struct{ Name, Path string }
}

// path returns how heartbeats pass between this agent and a peer.
func (a *agent) path(peer *agent) string {
	for _, p := range a.status().Peers {
		if p.Name == peer.name {
			return p.Path
		}
	}
	return ""
}

// status is zero while the agent is down.
func (a *agent) status() (s status) {
	_ = json.Unmarshal([]byte(a.do("GET", "/v1/internal/node", "").body), &s)
	return s
}

func (a *agent) put(key, value string) {
	a.t.Helper()
	_, err := a.KV().Put(&api.KVPair{Key: key, Value: []byte(value)}, nil)
	check(a.t, err)
}

// get returns the value, or "<absent>".
func (a *agent) get(key string, q *api.QueryOptions) string {
	pair, _, err := a.KV().Get(key, q)
	switch {
	case err != nil:
		return err.Error()
	case pair == nil:
		return "<absent>"
	}
	return string(pair.Value)
}

type cluster []*agent

// startCluster starts n1, n2 and so on, and waits until they have settled.
func startCluster(t *testing.T, size int, flags ...string) cluster {
	t.Helper()
	return newCluster(t, size, key, flags...).start()
}

// newCluster returns agents that have not started. With no key, they agree on their own.
func newCluster(t *testing.T, size int, key string, flags ...string) (c cluster) {
	for i := range size {
		c = append(c, newAgent(t, fmt.Sprint("n", i+1), "", flags...))
		c[i].key = key
	}
	return c
}

func (c cluster) start() cluster {
	c[0].t.Helper()
	c[0].flags = append(slices.Clone(c[0].flags), "-bootstrap")
	for _, a := range c[1:] {
		a.flags = append(slices.Clone(a.flags), "-join", c[0].http)
	}
	for _, a := range slices.Backward(c) { // So -join has to retry.
		a.start()
	}
	c.settle()
	return c
}

// settle waits until all are voters and follow one of them.
func (c cluster) settle() (leader *agent, followers cluster) {
	c[0].t.Helper()
	eventually(c[0].t, "the cluster to settle", func() bool {
		name := c[0].status().Leader
		i := slices.IndexFunc(c, func(a *agent) bool { return a.name == name })
		if i < 0 {
			return false
		}
		leader, followers = c[i], c.without(c[i])
		for _, a := range c {
			voters, _ := a.Status().Peers()
			if a.status().Leader != name || slices.ContainsFunc(c, func(b *agent) bool { return !slices.Contains(voters, b.raft) }) {
				return false
			}
		}
		return true
	})
	return leader, followers
}

// arm is settle, and also waits for fast failover where the plugin is on.
func (c cluster) arm() (leader *agent, followers cluster) {
	c[0].t.Helper()
	eventually(c[0].t, "fast failover to be armed", func() bool {
		return !slices.ContainsFunc(c, func(a *agent) bool { s := a.status(); return s.State == "" || s.Dynatune && !s.Armed })
	})
	return c.settle()
}

// successions returns how often the agents have stood as a successor.
func (c cluster) successions() (total int) {
	counter := regexp.MustCompile(`(?m)^consul_raft_dynatune_successions (\d+)$`)
	for _, a := range c {
		if m := counter.FindStringSubmatch(a.do("GET", "/v1/agent/metrics?format=prometheus", "").body); m != nil {
			n, _ := strconv.Atoi(m[1])
			total += n
		}
	}
	return total
}

func (c cluster) without(gone *agent) cluster {
	return slices.DeleteFunc(slices.Clone(c), func(a *agent) bool { return a == gone })
}
