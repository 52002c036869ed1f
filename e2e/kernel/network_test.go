//go:build linux

package kernel

import (
	"fmt"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
)

// A network is two bridges in the sandbox's own namespace. Hosts reach each other through
// their eth0 on the first, and every network fault applies there. Clients reach the hosts'
// eth1 on the second, so that a client's own retransmissions never count as an outage.
type network struct {
	t    *testing.T
	id   byte
	ipv6 bool
}

var networksMade atomic.Uint32

func newNetwork(t *testing.T, ipv6 bool) network {
	n := network{t, byte(networksMade.Add(1)), ipv6}
	n.configure(ip(
		fmt.Sprintf("link add %s up type bridge mcast_snooping 0", n.peerBridge()),
		// A bridge with no address of its own would change it as hosts come and go.
		fmt.Sprintf("link add %s address %s up type bridge", n.clientBridge(), n.mac(1, 254)),
		fmt.Sprintf("address add %s/24 dev %s", n.clientAddr(254), n.clientBridge()),
	))
	t.Cleanup(func() { n.configure(ip("link del "+n.peerBridge(), "link del "+n.clientBridge())) })
	return n
}

func (n network) configure(s script, files ...*os.File) {
	n.t.Helper()
	_, err := s.run(files...)
	check(n.t, err)
}

func (n network) peerBridge() string   { return fmt.Sprint("peers", n.id) }
func (n network) clientBridge() string { return fmt.Sprint("clients", n.id) }

func (n network) mac(bridge, port byte) string {
	return fmt.Sprintf("02:00:00:%02x:%02x:%02x", n.id, bridge, port)
}

func (n network) clientAddr(port byte) netip.Addr { return netip.AddrFrom4([4]byte{10, n.id, 1, port}) }

func (n network) peerAddr(number byte) netip.Addr {
	if n.ipv6 {
		return netip.AddrFrom16([16]byte{0: 0xfd, 3: n.id, 15: number})
	}
	return netip.AddrFrom4([4]byte{10, n.id, 0, number})
}

// cables names the bridges' ends of a host's two veth pairs.
func (n network) cables(port byte) (peers, clients string) {
	return fmt.Sprintf("p%d-%d", n.id, port), fmt.Sprintf("c%d-%d", n.id, port)
}

// plug joins a namespace to both bridges. A port always has the same hardware addresses, as a machine does.
func (n network) plug(ns *namespace, port byte, addr netip.Addr) {
	n.t.Helper()
	const veth = "link add %s master %s up type veth peer name eth%d address %s netns " + firstFile
	peers, clients := n.cables(port)
	n.configure(ip(
		fmt.Sprintf(veth, peers, n.peerBridge(), 0, n.mac(0, port)),
		fmt.Sprintf(veth, clients, n.clientBridge(), 1, n.mac(1, port)),
		// Clients would otherwise find a host that has booted up to a second late.
		fmt.Sprintf("neighbour replace %s lladdr %s dev %s nud permanent", n.clientAddr(port), n.mac(1, port), n.clientBridge()),
	), ns.file)
	prefix := addr.String() + "/24"
	if n.ipv6 {
		prefix = addr.String() + "/64 nodad"
	}
	_, err := ns.run(ip(
		"link set lo up", "link set eth0 up", "link set eth1 up",
		fmt.Sprintf("address add %s dev eth0", prefix),
		fmt.Sprintf("address add %s/24 dev eth1", n.clientAddr(port)),
	))
	check(n.t, err)
}

// unplug removes a host's cables. Its peers see only silence.
func (n network) unplug(port byte) {
	n.t.Helper()
	peers, clients := n.cables(port)
	n.configure(ip("link del "+peers, "link del "+clients))
}
