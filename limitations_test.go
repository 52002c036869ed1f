package dynatune_test

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/realhost"
)

// A lonelyStream has an address of any form, and neither makes nor gets a connection.
type lonelyStream string

func (s lonelyStream) Addr() net.Addr          { return s }
func (s lonelyStream) String() string          { return string(s) }
func (lonelyStream) Network() string           { return "tcp" }
func (lonelyStream) Close() error              { return nil }
func (lonelyStream) Accept() (net.Conn, error) { return nil, net.ErrClosed }

func (lonelyStream) Dial(raft.ServerAddress, time.Duration) (net.Conn, error) {
	return nil, net.ErrClosed
}

func transportAt(addr string) raft.Transport {
	return raft.NewNetworkTransport(lonelyStream(addr), 1, time.Second, io.Discard)
}

func TestWhatAHostLosesIsWarnedOfOnceAndListedWithItsCure(t *testing.T) {
	const seaweed = "127.0.0.1:9333.19333"
	dial := func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }
	for name, tc := range map[string]struct {
		addr    string
		version raft.ProtocolVersion
		cfg     dynatune.Config
		want    []string // a phrase of each limitation
	}{
		"two ports":           {seaweed, 3, dynatune.Config{}, []string{"Config.BindAddr and Config.Resolve", "Config.Dial"}},
		"a URL":               {"tcp://127.0.0.1:8300", 3, dynatune.Config{}, []string{"Config.BindAddr and Config.Resolve", "Config.Dial"}},
		"two ports, a Dial":   {seaweed, 3, dynatune.Config{Dial: dial}, []string{"Config.BindAddr and Config.Resolve"}},
		"two ports, no probe": {seaweed, 3, dynatune.Config{DisableDial: true}, []string{"Config.BindAddr and Config.Resolve"}},
		"only a name":         {"cluster:node-a", 3, dynatune.Config{}, nil},
		"an old protocol":     {"a", 2, dynatune.Config{}, []string{"Drain"}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log logbuf.Buffer
				conf, store := realhost.RaftConfig("a"), raft.NewInmemStore()
				conf.ProtocolVersion = tc.version
				tc.cfg.Raft, tc.cfg.Logger = conf, harness.LoggerTo(&log)
				trans, err := dynatune.NewTransport(transportAt(tc.addr), tc.cfg)
				check(t, err)
				r, err := raft.NewRaft(conf, new(raft.MockFSM), store, store, raft.NewInmemSnapshotStore(), trans)
				check(t, err)
				defer func() { check(t, r.Shutdown().Error()) }()
				_, err = dynatune.Watch(r, trans)
				check(t, err)
				synctest.Wait()
				warnings := slices.DeleteFunc(log.Lines(), func(line string) bool { return !strings.Contains(line, "[WARN]") })
				if !slices.EqualFunc(warnings, tc.want, strings.Contains) {
					t.Errorf("warned of %q, want %q", warnings, tc.want)
				}
				if got := trans.Status().Limitations; !slices.EqualFunc(got, tc.want, strings.Contains) {
					t.Errorf("Status lists %q, want %q", got, tc.want)
				}
			})
		})
	}
}

func TestAnOddAddressWithASocketStillNeedsADial(t *testing.T) {
	resolve := func(context.Context, raft.ServerID, raft.ServerAddress) (net.Addr, error) { return nil, net.ErrClosed }
	trans, err := dynatune.NewTransport(transportAt("127.0.0.1:9333.19333"), dynatune.Config{Raft: realhost.RaftConfig("a"), BindAddr: "127.0.0.1:0", Resolve: resolve})
	check(t, err)
	defer trans.Close()
	if got := trans.Status().Limitations; len(got) != 1 || !strings.Contains(got[0], "Config.Dial") {
		t.Errorf("got %q", got)
	}
}

func TestRebalanceIsIneffectiveWhereRaftCannotTransfer(t *testing.T) {
	conf, store := realhost.RaftConfig("a"), raft.NewInmemStore()
	conf.ProtocolVersion = 2
	trans, err := dynatune.NewTransport(transportAt("a"), dynatune.Config{Raft: conf, Rebalance: time.Minute})
	check(t, err)
	r, err := raft.NewRaft(conf, new(raft.MockFSM), store, store, raft.NewInmemSnapshotStore(), trans)
	check(t, err)
	defer func() { check(t, r.Shutdown().Error()) }()
	if err := r.LeadershipTransferToServer("b", "b").Error(); !errors.Is(err, raft.ErrUnsupportedProtocol) {
		t.Errorf("raft answers a transfer with %v", err)
	}
	if got := trans.Status().Ineffective; len(got) != 1 || got[0].Setting != "Rebalance" {
		t.Errorf("got %+v", got)
	}
}
