package dynatune

import (
	"net/netip"
	"testing"
)

func TestProbesSkipTheLookUpOnlyOnTheHostOfTheSocket(t *testing.T) {
	socket := netip.MustParseAddrPort("127.0.0.1:8300")
	for _, tc := range []struct {
		addr   string
		askDNS bool
		want   string
	}{
		{"127.0.0.1:9000", false, "127.0.0.1:9000"},
		{"127.0.0.2:8300", false, ""},
		{"n1.test:8300", false, "127.0.0.1:8300"},
		{"n1.test:9000", false, ""},
		{"localhost:9000", true, "127.0.0.1:9000"},
		{"no port", false, ""},
	} {
		if got, ok := onHostOf(t.Context(), socket, tc.addr, tc.askDNS); ok != (tc.want != "") || ok && got.String() != tc.want {
			t.Errorf("%+v: got %v, %v", tc, got, ok)
		}
	}
}
