package sim

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

func bootPaxos(sys system.System, nodes int, seed uint64) (*cluster, error) {
	c, log := &cluster{system: sys, net: simnet.New(seed)}, &ledger{values: make(map[uint64][]byte)}
	c.close = func() []string {
		c.net.Close()
		for _, r := range c.replicas {
			r.Shutdown()
		}
		return log.conflicts
	}
	var peers []string
	for i := range nodes {
		host := c.net.Host(fmt.Sprintf("10.0.0.%d", i+1))
		c.hosts, peers = append(c.hosts, host), append(peers, fmt.Sprintf("%v:%d", host.IP(), simcluster.Port))
	}
	for i, host := range c.hosts {
		listener, errTCP := host.Listen(simcluster.Port)
		conn, errUDP := host.ListenPacket(simcluster.Port)
		if err := errors.Join(errTCP, errUDP); err != nil {
			return nil, err
		}
		r, err := sys.StartPaxos(paxos.Config{
			ID: i, Peers: peers, Listener: listener, PacketConn: conn, Dial: host.Dial, Keys: [][]byte{simcluster.Key}, OnDecide: log.decide,
		})
		if err != nil {
			return nil, err
		}
		c.replicas = append(c.replicas, r)
	}
	return c, nil
}

// A ledger checks that all replicas decide the same value in a slot.
type ledger struct {
	mu        sync.Mutex
	values    map[uint64][]byte
	conflicts []string
}

func (l *ledger) decide(slot uint64, value []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if other, ok := l.values[slot]; ok && !bytes.Equal(other, value) {
		l.conflicts = append(l.conflicts, fmt.Sprintf("slot %d was decided as %q and as %q", slot, other, value))
	}
	l.values[slot] = value
}
