package dynatune

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// errNoAddress says that the inner transport is not one of hosts and ports.
var errNoAddress = errors.New("is not host:port, so there is no UDP socket")

// hasPort reports whether addr is host:port, and no mere name with a colon. Only a
// Resolve of the host's could find the peers of a port that has a name.
func hasPort(addr string, named bool) bool {
	_, port, err := net.SplitHostPort(addr)
	_, notNumber := strconv.ParseUint(port, 10, 16)
	return err == nil && (named || notNumber == nil)
}

// whyNoCarrier returns why a node that has no socket runs as stock raft, or nil if the carrier
// takes its datagrams. Hosts' tests use the in-memory transport, and count on raft's own timers and messages.
func whyNoCarrier(cfg *Config, inner raft.Transport, noSocket error) error {
	switch {
	case cfg.DisableCarrier:
		return fmt.Errorf("%w, and Config.DisableCarrier is set; clear it, or set Config.BindAddr and Config.Resolve", noSocket)
	case raftfacts.InMemory(inner):
		return fmt.Errorf("%w, and raft.InmemTransport is left alone; set Config.BindAddr and Config.Resolve to have one", noSocket)
	}
	return nil
}

func listen(cfg *Config, local raft.ServerAddress) (net.PacketConn, error) {
	if cfg.PacketConn != nil {
		return cfg.PacketConn, nil
	}
	addr, origin := cfg.BindAddr, "BindAddr"
	if addr == "" {
		addr, origin = string(local), "the raft address"
		if !hasPort(addr, cfg.Resolve != nil) {
			return nil, fmt.Errorf("the raft address %q %w", addr, errNoAddress)
		}
	}
	if _, port, _ := net.SplitHostPort(addr); port == "0" && cfg.Resolve == nil {
		return nil, configError("%s %q has port 0, where no peer would look; set BindAddr to the raft port", origin, addr)
	}
	conn, err := net.ListenPacket("udp", addr)
	if err != nil {
		return nil, configError("cannot listen on UDP at %s: %w; free that port, or set BindAddr to a host:port of this machine", origin, err)
	}
	return conn, nil
}

// resolver returns the heartbeat layer's peer look-up. Where it can, it also works out
// where to probe the peer, so that a probe waits for no name server or address provider.
func resolver(cfg *Config, inner raft.Transport, conn net.PacketConn, dial dialFunc) func(context.Context, heartbeat.Peer) (net.Addr, error) {
	if _, none := conn.(noSocket); none {
		return func(context.Context, heartbeat.Peer) (net.Addr, error) { return nil, errNoAddress }
	}
	custom, byName := cfg.Resolve, heartbeat.NewResolver(conn.LocalAddr())
	return func(ctx context.Context, peer heartbeat.Peer) (socket net.Addr, err error) {
		id, addr := raft.ServerID(peer.ID), raft.ServerAddress(peer.Addr)
		if custom == nil || dial != nil {
			peer.Addr = provided(inner, id, addr)
		}
		if custom != nil {
			socket, err = custom(ctx, id, addr)
		} else {
			socket, err = byName(ctx, peer)
		}
		udp, ok := socket.(*net.UDPAddr)
		if err != nil || !ok || udp == nil || dial == nil {
			return socket, err
		}
		target, ok := onHostOf(ctx, udp.AddrPort(), peer.Addr, custom != nil && cfg.Dial == nil)
		if !ok {
			return socket, nil
		}
		return location{socket, func(ctx context.Context) (net.Conn, error) { return dial(ctx, "tcp", target.String()) }}, nil
	}
}

// A location is a peer's socket, with a way to probe the peer that needs no look-up.
type location struct {
	net.Addr
	probe func(context.Context) (net.Conn, error)
}

// Located gives the heartbeat layer both parts.
func (l location) Located() (net.Addr, func(context.Context) (net.Conn, error)) {
	return l.Addr, l.probe
}

// onHostOf returns a raft address in numbers, if it is on the host of the peer's socket.
// Answers from the socket then show that the numbers are still right. A name is taken to
// mean that host if the ports are equal, unless askDNS says that DNS is the judge.
func onHostOf(ctx context.Context, socket netip.AddrPort, addr string, askDNS bool) (netip.AddrPort, bool) {
	host, service, _ := net.SplitHostPort(addr)
	port, err := strconv.ParseUint(service, 10, 16)
	if err != nil {
		return netip.AddrPort{}, false
	}
	target := netip.AddrPortFrom(socket.Addr().Unmap(), uint16(port))
	same := func(ip netip.Addr) bool { return ip.Unmap() == target.Addr() }
	if ip, err := netip.ParseAddr(host); err == nil {
		return target, same(ip)
	}
	if askDNS {
		ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		return target, slices.ContainsFunc(ips, same)
	}
	return target, target.Port() == socket.Port()
}

// provided returns the address that the inner transport would use. EncodePeer is the
// only way to ask a ServerAddressProvider.
func provided(inner raft.Transport, id raft.ServerID, addr raft.ServerAddress) string {
	return string(inner.DecodePeer(inner.EncodePeer(id, addr)))
}

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

// probeDial returns what opens a probe's connection, or nil if none is to be opened.
func probeDial(cfg *Config, removed func() bool) dialFunc {
	dial := cfg.Dial
	if dial == nil && cfg.PacketConn == nil {
		dial = new(net.Dialer).DialContext
	}
	if dial == nil || cfg.DisableDial || cfg.DisableSuccession {
		return nil
	}
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		if removed() { // a healthy leader has stopped its heartbeats, and would seem paused
			return nil, raft.ErrNotVoter
		}
		return dial(ctx, network, addr)
	}
}

// dialer returns the heartbeat layer's way to probe a leader that has no location, or
// nil. It goes where the inner transport would.
func dialer(dial dialFunc, inner raft.Transport, servers func() []raft.Server) dialFunc {
	if dial == nil {
		return nil
	}
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		for _, server := range servers() {
			if string(server.Address) == addr {
				return dial(ctx, network, provided(inner, server.ID, server.Address))
			}
		}
		return nil, fmt.Errorf("no server has the address %q", addr)
	}
}

// noSocket stands in where UDP is impossible, so that no other code needs to ask.
// It embeds a socket that was never opened, whose methods all fail.
type noSocket struct{ net.PacketConn }

func (noSocket) ReadFrom([]byte) (int, net.Addr, error) { return 0, nil, net.ErrClosed }
func (noSocket) Close() error                           { return nil }
