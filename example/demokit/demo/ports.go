package demo

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
)

// Ports come from below the range that kernels use for outgoing connections,
// so that none of those takes a port before the child has bound it.
const firstPort, lastPort = 20000, 32767

var handedOut sync.Map

// FreeAddr returns a loopback address whose port is free for both TCP and UDP.
// It never returns the same address twice.
func FreeAddr() (string, error) {
	var err error
	for range 200 {
		addr := fmt.Sprintf("127.0.0.1:%d", firstPort+rand.IntN(lastPort-firstPort+1))
		if _, taken := handedOut.LoadOrStore(addr, true); taken {
			continue
		}
		if err = tryBind(addr); err == nil {
			return addr, nil
		}
	}
	return "", fmt.Errorf("no free loopback port from %d to %d: %w", firstPort, lastPort, err)
}

func tryBind(addr string) error {
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", addr)
	if err != nil {
		return err
	}
	return udp.Close()
}
