package heartbeat

import (
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestStrayDatagramsCannotUseUpThePeersWelcomes(t *testing.T) {
	home, other := endpoint{ip: netip.MustParseAddrPort("192.0.2.1:1")}, endpoint{ip: netip.MustParseAddrPort("192.0.2.2:1")}
	a, now := addresses{resolved: endpointOf(net.UDPAddrFromAddrPort(home.ip))}, time.Now()
	got := []bool{a.takeWelcome(other, now), a.takeWelcome(other, now), a.takeWelcome(home, now), a.takeWelcome(other, now.Add(welcomeEvery))}
	if want := []bool{true, false, true, true}; !slices.Equal(got, want) {
		t.Errorf("welcomed %v, want %v", got, want)
	}
}
