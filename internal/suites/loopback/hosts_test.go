package loopback

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	metrics "github.com/armon/go-metrics"
	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/realhost"
)

func tcpGroup(t *testing.T, cfg dynatune.Config) []*realhost.Host {
	hosts := realhost.New("a", "b", "c")
	for _, h := range hosts {
		h.Start(t, realhost.TCPTransport(t, realhost.FreeAddr(t), nil), cfg)
	}
	realhost.Bootstrap(t, hosts)
	return hosts
}

// muxLayer is raft's share of a port, as in Consul and Nomad: a byte that names
// the protocol, then mutual TLS.
type muxLayer struct {
	net.Listener
	advertise net.Addr
	tls       *tls.Config
}

const raftProtocol = 1

func (m muxLayer) Addr() net.Addr { return m.advertise }

func (m muxLayer) Accept() (net.Conn, error) {
	conn, err := m.Listener.Accept()
	if err != nil {
		return nil, err
	}
	var protocol [1]byte
	if _, err := io.ReadFull(conn, protocol[:]); err != nil || protocol[0] != raftProtocol {
		_ = conn.Close()
	}
	return tls.Server(conn, m.tls), nil
}

func (m muxLayer) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	conn, err := net.DialTimeout("tcp", string(addr), timeout)
	if err != nil {
		return nil, err
	}
	_, err = conn.Write([]byte{raftProtocol})
	return tls.Client(conn, m.tls), err
}

func mutualTLS(t *testing.T) *tls.Config {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	check(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), DNSNames: []string{"server"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)
	cert, err := x509.ParseCertificate(der)
	check(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(cert)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		RootCAs:      pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert, ServerName: "server",
	}
}

func TestHostWithTLSOnAMultiplexedWildcardPort(t *testing.T) {
	t.Parallel()
	hosts, config := realhost.New("a", "b", "c"), mutualTLS(t)
	for _, h := range hosts {
		advertise := netip.MustParseAddrPort(realhost.FreeAddr(t))
		bind := fmt.Sprint(":", advertise.Port())
		listener, err := net.Listen("tcp", bind)
		check(t, err)
		inner := raft.NewNetworkTransportWithLogger(muxLayer{listener, net.TCPAddrFromAddrPort(advertise), config}, 3, 2*time.Second, hclog.NewNullLogger())
		t.Cleanup(inner.CloseStreams)
		h.Start(t, inner, dynatune.Config{BindAddr: bind})
	}
	realhost.Bootstrap(t, hosts)
	realhost.AwaitArmed(t, hosts)
	for _, h := range hosts {
		h.Trans.CloseStreams()
	}
	realhost.WantSuccession(t, hosts)
}

// swallowUDP returns a Config.Resolve that sends every datagram to a socket that nobody reads.
func swallowUDP(t *testing.T) func(context.Context, raft.ServerID, raft.ServerAddress) (net.Addr, error) {
	hole, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = hole.Close() })
	return func(context.Context, raft.ServerID, raft.ServerAddress) (net.Addr, error) {
		return hole.LocalAddr(), nil
	}
}

// tlsLayer is mutual TLS on a port of raft's own.
type tlsLayer struct {
	net.Listener
	tls *tls.Config
}

func (l tlsLayer) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	return tls.DialWithDialer(&net.Dialer{Timeout: timeout}, "tcp", string(addr), l.tls)
}

// loggedTransport uses TLS unless config is nil.
func loggedTransport(t *testing.T, config *tls.Config, log hclog.Logger) (inner *raft.NetworkTransport) {
	const pool, timeout = 3, 10 * time.Second
	if config == nil {
		var err error
		inner, err = raft.NewTCPTransportWithLogger(realhost.FreeAddr(t), nil, pool, timeout, log)
		check(t, err)
	} else {
		listener, err := tls.Listen("tcp", realhost.FreeAddr(t), config)
		check(t, err)
		inner = raft.NewNetworkTransportWithLogger(tlsLayer{listener, config}, pool, timeout, log)
	}
	t.Cleanup(func() { _ = inner.Close(); inner.CloseStreams() })
	return inner
}

func TestAgreedKeysOnRealSockets(t *testing.T) {
	t.Parallel()
	for _, path := range []dynatune.Path{dynatune.PathUDP, dynatune.PathCarrier} {
		for name, config := range map[string]*tls.Config{"plain": nil, "TLS": mutualTLS(t)} {
			t.Run(fmt.Sprint(path, " ", name), func(t *testing.T) {
				t.Parallel()
				var cfg dynatune.Config
				if path == dynatune.PathCarrier {
					cfg.Resolve = swallowUDP(t)
				}
				var raftLog, transportLog logbuf.Buffer
				hosts := realhost.New("a", "b", "c")
				for _, h := range hosts {
					conf := realhost.RaftConfig(h.ID)
					conf.Logger = hclog.New(&hclog.LoggerOptions{Output: &raftLog, Level: hclog.Debug})
					// At Debug the transport notes each connection, with or without the plugin.
					log := hclog.New(&hclog.LoggerOptions{Output: &transportLog, Level: hclog.Info})
					h.StartWith(t, conf, loggedTransport(t, config, log), cfg)
				}
				realhost.Bootstrap(t, hosts)
				awaitPath(t, hosts, path)
				// Raft logs its first election, but what follows must be as quiet as its transport.
				wantQuietTerm(t, hosts, &raftLog, &transportLog)
				for line := range strings.Lines(transportLog.String()) {
					// A leader that a busy machine has deposed closes its pipelines on their answers, with stock raft too.
					if !strings.Contains(line, "failed to flush response") {
						t.Errorf("the transport logged: %s", line)
					}
				}
				realhost.WantSuccession(t, hosts)
			})
		}
	}
}

func awaitPath(t *testing.T, hosts []*realhost.Host, path dynatune.Path) {
	t.Helper()
	realhost.Await(t, fmt.Sprint("all are armed, on the path ", path), func() bool {
		return !slices.ContainsFunc(hosts, func(h *realhost.Host) bool {
			s := h.Trans.Status()
			return !s.Armed || slices.ContainsFunc(s.Peers, func(p dynatune.PeerStatus) bool { return p.Path != path })
		})
	})
}

// wantQuietTerm sees that nothing is logged over many heartbeats. A busy machine can
// depose a leader, so it waits for a stretch in which none is suspected.
func wantQuietTerm(t *testing.T, hosts []*realhost.Host, logs ...*logbuf.Buffer) {
	t.Helper()
	events := func() (n uint64) {
		for _, h := range hosts {
			s := h.Trans.Status()
			n += s.Term + s.Counters.Suspicions
		}
		return n
	}
	var text string
	realhost.Await(t, "a stretch without a suspicion", func() bool {
		before := events()
		realhost.AwaitArmed(t, hosts)
		starts := make([]int, len(logs))
		for i, log := range logs {
			starts[i] = len(log.String())
		}
		time.Sleep(500 * ms)
		text = ""
		for i, log := range logs {
			text += log.String()[starts[i]:]
		}
		return events() == before
	})
	if text != "" {
		t.Errorf("a quiet term logged:\n%s", text)
	}
}

// Vault and rqlite keep names as addresses, and Vault reopens its port at each unseal.
func TestHostWithNamesThatSealsAndUnseals(t *testing.T) {
	t.Parallel()
	hosts, binds := realhost.New("a", "b", "c"), map[*realhost.Host]string{}
	var names []string
	for _, h := range hosts {
		binds[h] = realhost.FreeAddr(t)
		names = append(names, strings.Replace(binds[h], "127.0.0.1", "localhost", 1))
		h.Start(t, realhost.TCPTransport(t, binds[h], nil), dynatune.Config{})
	}
	realhost.Bootstrap(t, hosts, names...)
	for range 2 {
		sealed := realhost.WantSuccession(t, hosts)
		sealed.Trans.CloseStreams()
		sealed.Start(t, realhost.TCPTransport(t, binds[sealed], nil), dynatune.Config{})
	}
	realhost.AwaitArmed(t, hosts)
}

func TestHostWithInmemTransport(t *testing.T) {
	t.Parallel()
	hosts := realhost.New("a", "b", "c")
	for _, h := range hosts {
		_, inner := raft.NewInmemTransport("")
		h.Start(t, inner, dynatune.Config{})
	}
	for _, h := range hosts {
		for _, peer := range hosts {
			h.Trans.Connect(peer.Trans.LocalAddr(), peer.Trans)
		}
	}
	realhost.Bootstrap(t, hosts)
	leader := realhost.AwaitWrite(t, hosts)
	check(t, leader.Trans.VerifyLeader(t.Context()))
	if status := leader.Trans.Status(); status.Armed || !strings.Contains(status.Reason, "is not host:port") {
		t.Errorf("%+v", status)
	}
	rest := slices.DeleteFunc(slices.Clone(hosts), func(h *realhost.Host) bool { return h == leader })
	leader.Trans.DisconnectAll()
	for _, h := range rest {
		h.Trans.Disconnect(leader.Trans.LocalAddr())
	}
	realhost.AwaitWrite(t, rest)
}

func TestManyGroupsReportToTheGlobalSink(t *testing.T) {
	inmem := metrics.NewInmemSink(time.Hour, time.Hour)
	config := &metrics.Config{FilterDefault: true, TimerGranularity: ms}
	_, err := metrics.NewGlobal(config, inmem)
	check(t, err)
	defer metrics.NewGlobal(config, &metrics.BlackholeSink{}) //nolint:errcheck // it cannot fail

	groups := map[string][]*realhost.Host{}
	for _, name := range []string{"x", "y"} {
		groups[name] = tcpGroup(t, dynatune.Config{Labels: []dynatune.Label{{Name: "group", Value: name}}})
	}
	realhost.AwaitArmed(t, groups["y"])
	realhost.WantSuccession(t, groups["x"])
	realhost.Await(t, "the metrics tell the groups apart", func() bool {
		data := inmem.Data()
		latest := data[len(data)-1]
		x := latest.Counters["raft.dynatune.successions;group=x"]
		return latest.Gauges["raft.dynatune.armed;group=y"].Value == 1 && latest.Gauges["raft.dynatune.armed;group=x"].Value == 0 &&
			x.AggregateSample != nil && x.Sum > 0 &&
			// Raft's own go on as before.
			latest.Samples["raft.replication.heartbeat;peer_id=b"].AggregateSample != nil &&
			latest.Samples["raft.leader.lastContact"].AggregateSample != nil
	})
}

func TestFloodOfBadDatagramsLeavesNoTrace(t *testing.T) {
	h := realhost.New("a")[0]
	// A successor logs its election once it has stood, which may be after the first commit and so during the flood.
	h.Start(t, realhost.TCPTransport(t, realhost.FreeAddr(t), nil), dynatune.Config{DisableSuccession: true})
	realhost.Bootstrap(t, []*realhost.Host{h})
	realhost.AwaitWrite(t, []*realhost.Host{h})
	conn, err := net.Dial("udp", string(h.Trans.LocalAddr()))
	check(t, err)
	defer conn.Close()

	flood := func(count uint64) (heap uint64, goroutines int) {
		dropped := func() uint64 { return h.Trans.Status().Counters.Dropped }
		junk := make([]byte, 1500)
		for i, goal := 0, dropped()+count; dropped() < goal; runtime.Gosched() {
			for range 50 {
				i++
				size := i % len(junk)
				_, _ = rand.Read(junk[:size])
				if i%2 == 0 { // well-formed, from ever new senders, but unsigned
					size = len(fmt.Appendf(junk[:0], "\x01\x01\x09%09d%016d\x01\x01\x01%016d", i, 1, 0))
				}
				_, err := conn.Write(junk[:size])
				check(t, err)
			}
		}
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc, runtime.NumGoroutine()
	}
	logged := h.Log.String()
	heap, goroutines := flood(1000)
	heapAfter, goroutinesAfter := flood(100_000)
	if heapAfter > heap+200_000 || goroutinesAfter > goroutines+2 || h.Log.String() != logged {
		t.Errorf("heap %d to %d, goroutines %d to %d, log %q", heap, heapAfter, goroutines, goroutinesAfter, h.Log.String())
	}
}
