//go:build linux

package kernel

import (
	"fmt"
	"strings"
	"sync/atomic"
)

// Rules act on packets as they arrive. A packet that is dropped as it leaves would give its sender an error.
const (
	dropAll           = "counter drop"
	dropUDP           = "meta l4proto udp counter drop"
	loseAFifth        = "meta l4proto { tcp, udp } numgen random mod 100 < 20 counter drop"
	loseAFifthOfUDP   = "meta l4proto udp numgen random mod 100 < 20 counter drop"
	rejectConnections = "tcp flags & (syn | ack) == syn counter reject with tcp reset"
)

func dropFrom(h *host) string {
	if h.addr.Is6() {
		return fmt.Sprintf("ip6 saddr %s %s", h.addr, dropAll)
	}
	return fmt.Sprintf("ip saddr %s %s", h.addr, dropAll)
}

func table(name, rule string) string {
	return fmt.Sprintf("table inet %s { chain input { type filter hook input priority 0; iifname eth0 %s; }; }", name, rule)
}

var tablesMade atomic.Uint32

// A filter is one rule on some hosts. It has a table of its own, so filters can overlap.
type filter struct {
	name string
	on   map[*host]*namespace
}

func addFilter(rule string, hosts ...*host) filter {
	f := filter{fmt.Sprint("fault", tablesMade.Add(1)), map[*host]*namespace{}}
	for _, h := range hosts {
		h.run(nft(table(f.name, rule)))
		f.on[h] = h.ns
	}
	return f
}

// run skips the hosts that have lost the rule along with their power.
func (f filter) run(verb string) (outputs []string) {
	for h, ns := range f.on {
		if h.ns == ns {
			outputs = append(outputs, h.run(nft(verb+" table inet "+f.name)))
		}
	}
	return outputs
}

func (f filter) remove() { f.run("delete") }

// matched reports whether the rule has met a packet.
func (f filter) matched() bool {
	listing := strings.Join(f.run("list"), "")
	return strings.Count(listing, "counter packets ") > strings.Count(listing, "counter packets 0 ")
}
