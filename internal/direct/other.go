//go:build !linux || !(amd64 || arm64)

package direct

import (
	"errors"
	"net"
	"net/netip"
	"time"
)

// A Socket does not exist on this system.
type Socket struct{}

// NewSocket returns nil.
func NewSocket(*net.UDPConn) *Socket { return nil }

// Read fails.
func (*Socket) Read([]byte) (int, netip.AddrPort, error) {
	return 0, netip.AddrPort{}, errors.ErrUnsupported
}

// Write fails.
func (*Socket) Write([]byte, netip.AddrPort) error { return errors.ErrUnsupported }

// An Alarm does not exist on this system.
type Alarm struct{}

// NewAlarm returns nil.
func NewAlarm() *Alarm { return nil }

// Set fails.
func (*Alarm) Set(time.Duration) bool { return false }

// Wait fails.
func (*Alarm) Wait() bool { return false }

// Close does nothing.
func (*Alarm) Close() {}
