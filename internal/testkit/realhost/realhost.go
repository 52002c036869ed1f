package dynatune_test

import (
	"net"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/internal/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/scenario"
)

// The helpers in this file use real sockets on loopback, and the real clock.

var testKeys = [][]byte{[]byte("a key for tests on loopback")}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func freeAddr(t *testing.T) string {
	t.Helper()
	addr, err := demo.FreeAddr()
	check(t, err)
	return addr
}

func raftConfig(id string) *raft.Config {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = raft.ServerID(id), hclog.NewNullLogger()
	return conf
}

func tcpTransport(t *testing.T, bind string, advertise net.Addr) *raft.NetworkTransport {
	t.Helper()
	inner, err := raft.NewTCPTransportWithLogger(bind, advertise, 3, 2*time.Second, hclog.NewNullLogger())
	check(t, err)
	t.Cleanup(func() { _ = inner.Close(); inner.CloseStreams() })
	return inner
}

// A host is a program that has adopted the plugin.
type host struct {
	id    string
	store *raft.InmemStore
	trans *dynatune.Transport
	raft  *raft.Raft
	log   logbuf.Buffer
}

func newHosts(ids ...string) (hosts []*host) {
	for _, id := range ids {
		hosts = append(hosts, &host{id: id, store: raft.NewInmemStore()})
	}
	return hosts
}

func (h *host) start(t *testing.T, inner raft.Transport, cfg dynatune.Config) {
	t.Helper()
	cfg.Keys = testKeys
	h.startWith(t, raftConfig(h.id), inner, cfg)
}

// startWith leaves the keys to the caller. The plugin logs to h.log, and raft as conf says.
func (h *host) startWith(t *testing.T, conf *raft.Config, inner raft.Transport, cfg dynatune.Config) {
	t.Helper()
	cfg.Raft = new(raft.Config)
	*cfg.Raft = *conf
	cfg.Raft.Logger = scenario.LoggerTo(&h.log)
	trans, err := dynatune.NewTransport(inner, cfg)
	check(t, err)
	r, err := raft.NewRaft(conf, &raft.MockFSM{}, h.store, h.store, raft.NewInmemSnapshotStore(), trans)
	check(t, err)
	t.Cleanup(func() { _ = r.Shutdown().Error() })
	_, err = dynatune.Watch(r, trans)
	check(t, err)
	h.trans, h.raft = trans, r
}

// bootstrap forms a group, with the transports' own addresses unless others are given.
func bootstrap(t *testing.T, hosts []*host, addrs ...string) {
	t.Helper()
	var members raft.Configuration
	for i, h := range hosts {
		server := raft.Server{ID: raft.ServerID(h.id), Address: h.trans.LocalAddr()}
		if addrs != nil {
			server.Address = raft.ServerAddress(addrs[i])
		}
		members.Servers = append(members.Servers, server)
	}
	check(t, hosts[0].raft.BootstrapCluster(members).Error())
}

func await(t *testing.T, what string, cond func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !cond(); time.Sleep(5 * ms) {
		if time.Now().After(deadline) {
			t.Fatal("not within a minute: ", what)
		}
	}
}

// awaitWrite returns the host on which a write has committed.
func awaitWrite(t *testing.T, hosts []*host) (leader *host) {
	t.Helper()
	await(t, "a write commits", func() bool {
		return slices.ContainsFunc(hosts, func(h *host) bool {
			leader = h
			return h.raft.State() == raft.Leader && h.raft.Apply([]byte("x"), time.Second).Error() == nil
		})
	})
	return leader
}

func awaitArmed(t *testing.T, hosts []*host) *host {
	t.Helper()
	await(t, "all are armed", func() bool {
		return !slices.ContainsFunc(hosts, func(h *host) bool { return !h.trans.Status().Armed })
	})
	return awaitWrite(t, hosts)
}

// wantSuccession shuts the leader down, sees that succession replaces it, and
// returns it.
func wantSuccession(t *testing.T, hosts []*host) *host {
	t.Helper()
	leader := awaitArmed(t, hosts)
	rest := slices.DeleteFunc(slices.Clone(hosts), func(h *host) bool { return h == leader })
	successions := func() (n uint64) {
		for _, h := range rest {
			n += h.trans.Status().Counters.Successions
		}
		return n
	}
	before := successions()
	check(t, leader.raft.Shutdown().Error())
	if awaitWrite(t, rest); successions() == before {
		t.Error("the leader was replaced by raft's timers, not by succession")
	}
	return leader
}

func exampleAddr() string {
	addr, err := demo.FreeAddr()
	if err != nil {
		panic(err)
	}
	return addr
}
