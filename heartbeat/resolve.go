package heartbeat

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"
)

const (
	resolveEvery   = time.Second // while a peer does not answer
	resolveTimeout = 10 * time.Second
)

// NewResolver returns the default [Config.Resolve] for a socket bound to local.
// It reads Peer.Addr as host:port, looks the host up if it is a name, and skips
// addresses that the socket cannot reach. Asked again for a name with several
// addresses, it gives the next one.
func NewResolver(local net.Addr) func(context.Context, Peer) (net.Addr, error) {
	var mu sync.Mutex
	asked := make(map[string]int)
	return func(ctx context.Context, p Peer) (net.Addr, error) {
		ips, port, err := lookUp(ctx, p.Addr)
		if err != nil {
			return nil, err
		}
		ips = slices.DeleteFunc(ips, func(ip netip.Addr) bool { return !reaches(local, ip) })
		if len(ips) == 0 {
			return nil, fmt.Errorf("a socket bound to %v cannot send to %q; advertise a specific address of the same IP family, or bind to a wildcard", local, p.Addr)
		}
		ip := ips[0]
		if len(ips) > 1 {
			slices.SortFunc(ips, netip.Addr.Compare)
			mu.Lock()
			if len(asked) > MaxPeers {
				clear(asked)
			}
			ip = ips[asked[p.ID]%len(ips)]
			asked[p.ID]++
			mu.Unlock()
		}
		return net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip.Unmap(), port)), nil
	}
}

func lookUp(ctx context.Context, addr string) ([]netip.Addr, uint16, error) {
	host, service, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, 0, err
	}
	port, err := strconv.ParseUint(service, 10, 16)
	if err != nil || port == 0 {
		return nil, 0, fmt.Errorf("address %q has no port between 1 and 65535", addr)
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{ip}, uint16(port), nil
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	return ips, uint16(port), err
}

func reaches(local net.Addr, ip netip.Addr) bool {
	if ip = ip.Unmap(); ip.IsUnspecified() || ip.IsMulticast() {
		return false
	}
	udp, ok := local.(*net.UDPAddr)
	if !ok || len(udp.IP) == 0 || udp.IP.Equal(net.IPv6unspecified) {
		return true
	}
	return ip.Is4() == (udp.IP.To4() != nil)
}

type probeFunc = func(context.Context) (net.Conn, error)

// A located is a result of [Config.Resolve] that can also probe the peer with no look-up.
type located interface {
	Located() (socket net.Addr, probe probeFunc)
}

// A target is what the last look-up of a member has left for probes.
type target struct {
	probe    probeFunc // nil if the result was not located
	since    time.Time // when the address last changed
	repeated bool      // a later look-up has given the same address
}

// A lookup is the state of a member's look-ups.
type lookup struct {
	running bool
	next    time.Time
	err     error // of the last one
	target  target
}

// resolveIfLost starts a look-up for a peer that does not answer. Each peer has
// its own, so a slow one delays no other.
func (n *Node) resolveIfLost(l *link, now time.Time) {
	k, sought := &l.lookup, l.Peer
	if k.running || n.answering(l, now) && !l.Carried(now) || now.Before(k.next) {
		return
	}
	k.running = true
	n.life.Go(func() {
		ctx, cancel := context.WithTimeout(n.life.Context(), resolveTimeout)
		defer cancel()
		addr, err := n.resolve(ctx, sought)
		var probe probeFunc
		if both, ok := addr.(located); ok {
			addr, probe = both.Located()
		} else if n.cfg.Resolve == nil && err == nil { // peers then use one host and port for both protocols
			probe = n.dialer(addr.String())
		}
		if err == nil && addr == nil {
			err = fmt.Errorf("no address for %q", sought.Addr)
		}

		n.mu.Lock()
		defer n.mu.Unlock()
		k.running = false
		n.kick()
		if l.Addr != sought.Addr || n.links[l.ID] != l {
			return
		}
		now := time.Now()
		if k.next, k.err = now.Add(resolveEvery), err; err != nil {
			return
		}
		k.target = target{probe, k.target.since, true}
		if addr.String() != l.resolved.String() {
			l.resolved, k.target = endpointOf(addr), target{probe: probe, since: now}
			n.retry(l, now)
		}
	})
}
