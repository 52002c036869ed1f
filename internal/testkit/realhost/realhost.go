// Package realhost runs raft with the plugin on real loopback sockets and the real clock.
package realhost

import (
	"net"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

// Keys are the keys that Start gives every host.
var Keys = [][]byte{[]byte("a key for tests on loopback")}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// FreeAddr returns an unused address on loopback.
func FreeAddr(t *testing.T) string {
	t.Helper()
	addr, err := demo.FreeAddr()
	Check(t, err)
	return addr
}

// RaftConfig returns raft's defaults, without a log.
func RaftConfig(id string) *raft.Config {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = raft.ServerID(id), hclog.NewNullLogger()
	return conf
}

// TCPTransport returns raft's own transport, which closes when the test ends.
func TCPTransport(t testing.TB, bind string, advertise net.Addr) *raft.NetworkTransport {
	t.Helper()
	inner, err := raft.NewTCPTransportWithLogger(bind, advertise, 3, 2*time.Second, hclog.NewNullLogger())
	Check(t, err)
	t.Cleanup(func() { _ = inner.Close(); inner.CloseStreams() })
	return inner
}

// A Host is a program that has adopted the plugin.
type Host struct {
	ID    string
	Store *raft.InmemStore
	Trans *dynatune.Transport
	Raft  *raft.Raft
	Log   logbuf.Buffer
}

// New returns hosts that have yet to start.
func New(ids ...string) (hosts []*Host) {
	for _, id := range ids {
		hosts = append(hosts, &Host{ID: id, Store: raft.NewInmemStore()})
	}
	return hosts
}

// Start runs raft and the plugin over the inner transport.
func (h *Host) Start(t *testing.T, inner raft.Transport, cfg dynatune.Config) {
	t.Helper()
	cfg.Keys = Keys
	h.StartWith(t, RaftConfig(h.ID), inner, cfg)
}

// StartWith leaves the keys to the caller. The plugin logs to h.Log, and raft as conf says.
func (h *Host) StartWith(t *testing.T, conf *raft.Config, inner raft.Transport, cfg dynatune.Config) {
	t.Helper()
	cfg.Raft = new(raft.Config)
	*cfg.Raft = *conf
	cfg.Raft.Logger = harness.LoggerTo(&h.Log)
	trans, err := dynatune.NewTransport(inner, cfg)
	Check(t, err)
	r, err := raft.NewRaft(conf, &raft.MockFSM{}, h.Store, h.Store, raft.NewInmemSnapshotStore(), trans)
	Check(t, err)
	t.Cleanup(func() { _ = r.Shutdown().Error() })
	_, err = dynatune.Watch(r, trans)
	Check(t, err)
	h.Trans, h.Raft = trans, r
}

// Bootstrap forms a group, with the transports' own addresses unless others are given.
func Bootstrap(t testing.TB, hosts []*Host, addrs ...string) {
	t.Helper()
	var members raft.Configuration
	for i, h := range hosts {
		server := raft.Server{ID: raft.ServerID(h.ID), Address: h.Trans.LocalAddr()}
		if addrs != nil {
			server.Address = raft.ServerAddress(addrs[i])
		}
		members.Servers = append(members.Servers, server)
	}
	Check(t, hosts[0].Raft.BootstrapCluster(members).Error())
}

// Await polls until cond holds, for a minute at most.
func Await(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !cond(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("not within a minute: ", what)
		}
	}
}

// AwaitWrite returns the host on which a write has committed.
func AwaitWrite(t testing.TB, hosts []*Host) (leader *Host) {
	t.Helper()
	Await(t, "a write commits", func() bool {
		return slices.ContainsFunc(hosts, func(h *Host) bool {
			leader = h
			return h.Raft.State() == raft.Leader && h.Raft.Apply([]byte("x"), time.Second).Error() == nil
		})
	})
	return leader
}

// AwaitArmed waits until every host is armed, and returns the leader.
func AwaitArmed(t testing.TB, hosts []*Host) *Host {
	t.Helper()
	Await(t, "all are armed", func() bool {
		return !slices.ContainsFunc(hosts, func(h *Host) bool { return !h.Trans.Status().Armed })
	})
	return AwaitWrite(t, hosts)
}

// WantSuccession shuts the leader down, and fails unless succession replaces it.
// It returns the old leader.
func WantSuccession(t *testing.T, hosts []*Host) *Host {
	t.Helper()
	leader := AwaitArmed(t, hosts)
	rest := slices.DeleteFunc(slices.Clone(hosts), func(h *Host) bool { return h == leader })
	successions := func() (n uint64) {
		for _, h := range rest {
			n += h.Trans.Status().Counters.Successions
		}
		return n
	}
	before := successions()
	Check(t, leader.Raft.Shutdown().Error())
	if AwaitWrite(t, rest); successions() == before {
		t.Error("the leader was replaced by raft's timers, not by succession")
	}
	return leader
}
