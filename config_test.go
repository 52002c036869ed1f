package dynatune_test

import (
	"errors"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/realhost"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

func wantPortFree(t *testing.T, addr string) {
	t.Helper()
	conn, err := net.ListenPacket("udp", addr)
	check(t, err)
	check(t, conn.Close())
}

func TestBadConfigNamesFieldAndCure(t *testing.T) {
	taken, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	defer taken.Close()
	addr := realhost.FreeAddr(t)
	inner := realhost.TCPTransport(t, addr, nil)
	for _, tc := range []struct {
		field, cure string
		spoil       func(*dynatune.Config)
	}{
		{"Raft is nil", "pass the *raft.Config", func(c *dynatune.Config) { c.Raft = nil }},
		{"Raft: LocalID", "complete it", func(c *dynatune.Config) { c.Raft.LocalID = "" }},
		{"Raft.LocalID has 300", "at most 255", func(c *dynatune.Config) { c.Raft.LocalID = raft.ServerID(make([]byte, 300)) }},
		{"both Dial and DisableDial", "keep one", func(c *dynatune.Config) { c.Dial, c.DisableDial = new(net.Dialer).DialContext, true }},
		{"without a Dial", "set Dial", func(c *dynatune.Config) { c.PauseTolerance, c.DisableDial = ms, true }},
		{"PauseTolerance is 2s", "use 0 to", func(c *dynatune.Config) { c.PauseTolerance = 2 * time.Second }},
		{"Keys[1] has 5 bytes", "16 to 64", func(c *dynatune.Config) { c.Keys = [][]byte{realhost.Keys[0], []byte("short")} }},
		{"Keys[0] has 65 bytes", "16 to 64", func(c *dynatune.Config) { c.Keys = [][]byte{make([]byte, 65)} }},
		{"Keys has 9 keys", "remove retired", func(c *dynatune.Config) { c.Keys = make([][]byte, 9) }},
		{"UDP at BindAddr", "free that port", func(c *dynatune.Config) { c.BindAddr = taken.LocalAddr().String() }},
		{"UDP at BindAddr", "host:port", func(c *dynatune.Config) { c.BindAddr = "8300" }},
		{"BindAddr \"127.0.0.1:0\"", "the raft port", func(c *dynatune.Config) { c.BindAddr = "127.0.0.1:0" }},
		{"PacketConn and BindAddr", "keep one", func(c *dynatune.Config) { c.PacketConn, c.BindAddr = taken, addr }},
		{"Tuning", "lower Floor or raise Ceiling", func(c *dynatune.Config) { c.Tuning = tuning.Config{Floor: 90 * ms, Ceiling: 80 * ms} }},
		{"Tuning", "lower Floor or raise the time-out", func(c *dynatune.Config) { c.Tuning.Floor = time.Minute }},
		{"StallTimeout", "raise it", func(c *dynatune.Config) { c.StallTimeout = ms }},
		{"Rebalance is -1ms", "0 for never", func(c *dynatune.Config) { c.Rebalance = -ms }},
		{"MaxAllowance is -1ms", "use a positive time", func(c *dynatune.Config) { c.MaxAllowance = -ms }},
		{"MaxAllowance is 1m0s", "up to Raft.LeaderLeaseTimeout", func(c *dynatune.Config) { c.MaxAllowance = time.Minute }},
		{"Mode is 9", "use ModeOn", func(c *dynatune.Config) { c.Mode = 9 }},
	} {
		cfg := dynatune.Config{Raft: realhost.RaftConfig("a"), Keys: realhost.Keys}
		tc.spoil(&cfg)
		_, err := dynatune.NewTransport(inner, cfg)
		if !errors.Is(err, dynatune.ErrConfig) || !strings.Contains(err.Error(), tc.field) || !strings.Contains(err.Error(), tc.cure) {
			t.Errorf("got %v, want an error with %q and %q", err, tc.field, tc.cure)
		}
		wantPortFree(t, addr)
	}
	if inner.IsShutdown() {
		t.Error("the inner transport was closed")
	}
	trans, err := dynatune.NewTransport(inner, dynatune.Config{Raft: realhost.RaftConfig("a"), InsecureNoKeys: true})
	check(t, err)
	check(t, trans.Close())
}

func TestSettingsWithoutASocketAreReportedAtOnce(t *testing.T) {
	for setting, cfg := range map[string]dynatune.Config{
		"Priority": {Priority: 1}, "Rebalance": {Rebalance: time.Minute}, "DisableEarlyElection": {DisableEarlyElection: true},
	} {
		_, inner := raft.NewInmemTransport("")
		cfg.Raft = realhost.RaftConfig("a")
		trans, err := dynatune.NewTransport(inner, cfg)
		check(t, err)
		if got := trans.Status().Ineffective; len(got) != 1 || got[0].Setting != setting || !strings.Contains(got[0].Reason, "BindAddr") {
			t.Errorf("%s: got %+v", setting, got)
		}
		check(t, trans.Close())
	}
}

func TestLoggerTakesThePluginsLinesInPlaceOfRafts(t *testing.T) {
	var own logbuf.Buffer
	harness.Simulate(t, options{Plugin: func(n *node, cfg *dynatune.Config) {
		cfg.Logger, cfg.Labels = harness.LoggerTo(&own).Named("failover"), []dynatune.Label{{Name: "node", Value: string(n.ID)}}
	}}, func(s *harness.Sim) {
		heir := s.Heir()
		s.Failover()
		if got := own.String(); !strings.Contains(got, "failover: standing for election") || !strings.Contains(got, "node="+string(heir.ID)) {
			s.Errorf("its own logger has %q", got)
		}
		if got := heir.Log(); len(got) > 0 {
			s.Errorf("raft's logger has %q", got)
		}
	})
}

func TestMaxAllowanceIsReportedWhereNoAllowanceIsLearned(t *testing.T) {
	harness.Boot(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.MaxAllowance, cfg.Tuning = ms, tuning.Paper() }}, func(s *harness.Sim) {
		if got := s.Nodes[0].Transport().Status().Ineffective; len(got) != 1 || got[0].Setting != "MaxAllowance" {
			s.Errorf("got %+v", got)
		}
	})
}

func TestWatchRefusesMisuse(t *testing.T) {
	h := realhost.New("a")[0]
	h.Start(t, realhost.TCPTransport(t, realhost.FreeAddr(t), nil), dynatune.Config{})
	unused, err := dynatune.NewTransport(realhost.TCPTransport(t, realhost.FreeAddr(t), nil), dynatune.Config{Raft: realhost.RaftConfig("b"), Keys: realhost.Keys})
	check(t, err)
	defer unused.Close()
	for want, trans := range map[string]*dynatune.Transport{"given nil": nil, "call Watch once": h.Trans, "not the inner one": unused} {
		if _, err := dynatune.Watch(h.Raft, trans); !errors.Is(err, dynatune.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	if status := unused.Status(); status.Reason != "Watch has not been called" || unused.HasLease() {
		t.Errorf("%+v", status)
	}
}

func TestCloseInAnyOrderFreesThePort(t *testing.T) {
	addr := realhost.FreeAddr(t)
	for i := range 20 {
		h := realhost.New("a")[0]
		h.Start(t, realhost.TCPTransport(t, addr, nil), dynatune.Config{})
		steps := []func() error{h.Trans.Close, func() error { return h.Raft.Shutdown().Error() }, h.Trans.Close}
		for _, step := range steps[i%2:] {
			check(t, step())
			wantPortFree(t, addr)
		}
	}
}

func TestModeAsText(t *testing.T) {
	for want, name := range []string{"on", "observe", "off"} {
		var mode dynatune.Mode
		check(t, mode.UnmarshalText([]byte(name)))
		if text, err := mode.MarshalText(); int(mode) != want || string(text) != name || err != nil {
			t.Errorf("%s is read as %d and written as %q, %v", name, mode, text, err)
		}
	}
	if err := new(dynatune.Mode).UnmarshalText([]byte("maybe")); !errors.Is(err, dynatune.ErrConfig) {
		t.Errorf("got %v", err)
	}
}

func TestImportsStayFew(t *testing.T) {
	modules := func(packages ...string) map[string]bool {
		out, err := exec.Command("go", append([]string{"list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}"}, packages...)...).Output()
		check(t, err)
		set := map[string]bool{}
		for _, path := range strings.Fields(string(out)) {
			set[path] = path != "github.com/raftdynatune/raft-dynatune"
		}
		return set
	}
	ofRaft := modules("github.com/hashicorp/raft")
	for path, foreign := range modules(".") {
		if foreign && !ofRaft[path] {
			t.Errorf("the library needs %s, which raft does not", path)
		}
	}
	if got := modules("./heartbeat", "./tuning"); len(got) != 1 {
		t.Errorf("heartbeat and tuning need other modules: %v", got)
	}
}
