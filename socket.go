package dynatune

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// errNoAddress says that the inner transport is not one of hosts and ports.
var errNoAddress = errors.New("is not host:port, so there is no UDP socket; set Config.BindAddr and Config.Resolve to have one")

func listen(cfg *Config, local raft.ServerAddress) (net.PacketConn, error) {
	if cfg.PacketConn != nil {
		return cfg.PacketConn, nil
	}
	addr, origin := cfg.BindAddr, "BindAddr"
	if addr == "" {
		addr, origin = string(local), "the raft address"
		if _, _, err := net.SplitHostPort(addr); err != nil {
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

// resolver returns the heartbeat layer's peer look-up.
func resolver(cfg *Config, inner raft.Transport, conn net.PacketConn) func(context.Context, heartbeat.Peer) (net.Addr, error) {
	custom, byName := cfg.Resolve, heartbeat.NewResolver(conn.LocalAddr())
	return func(ctx context.Context, peer heartbeat.Peer) (net.Addr, error) {
		id, addr := raft.ServerID(peer.ID), raft.ServerAddress(peer.Addr)
		if custom != nil {
			return custom(ctx, id, addr)
		}
		// EncodePeer is the only way to ask a ServerAddressProvider.
		peer.Addr = string(inner.DecodePeer(inner.EncodePeer(id, addr)))
		return byName(ctx, peer)
	}
}

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

// dialer returns the heartbeat layer's way to probe a leader, or nil. It goes where
// the inner transport would.
func dialer(cfg *Config, inner raft.Transport, servers func() []raft.Server) dialFunc {
	dial := cfg.Dial
	if dial == nil && cfg.PacketConn == nil {
		dial = new(net.Dialer).DialContext
	}
	if dial == nil || cfg.DisableDial || cfg.DisableSuccession {
		return nil
	}
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		for _, server := range servers() {
			if string(server.Address) == addr {
				return dial(ctx, network, string(inner.DecodePeer(inner.EncodePeer(server.ID, server.Address))))
			}
		}
		return nil, fmt.Errorf("no server has the address %q", addr)
	}
}

// noSocket stands in where UDP is impossible, so that no other code needs to ask.
type noSocket struct{}

func (noSocket) ReadFrom([]byte) (int, net.Addr, error) { return 0, nil, net.ErrClosed }
func (noSocket) WriteTo([]byte, net.Addr) (int, error)  { return 0, net.ErrClosed }
func (noSocket) Close() error                           { return nil }
func (noSocket) LocalAddr() net.Addr                    { return nil }
func (noSocket) SetDeadline(time.Time) error            { return nil }
func (noSocket) SetReadDeadline(time.Time) error        { return nil }
func (noSocket) SetWriteDeadline(time.Time) error       { return nil }
