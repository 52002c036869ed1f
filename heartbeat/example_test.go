package heartbeat_test

import (
	"fmt"
	"log"
	"net"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// Three nodes on loopback. The leader goes, and the others agree that it has.
func Example() {
	key := []byte("use 32 random bytes, not these..")
	nodes := make(map[string]*heartbeat.Node)
	var peers []heartbeat.Peer
	for _, id := range []string{"a", "b", "c"} {
		conn, err := net.ListenPacket("udp", "127.0.0.1:0")
		check(err)
		nodes[id], err = heartbeat.New(heartbeat.Config{ID: id, Conn: conn, Keys: [][]byte{key}})
		check(err)
		defer nodes[id].Close()
		peers = append(peers, heartbeat.Peer{ID: id, Addr: conn.LocalAddr().String()})
	}
	for _, node := range nodes {
		check(node.SetPeers(peers))
	}
	a, b, c := nodes["a"], nodes["b"], nodes["c"]

	// Your protocol says who leads which term.
	a.Lead(1, nil)
	b.Follow("a", 1)
	c.Follow("a", 1)

	// The layer says when a quorum has lost that leader.
	check(a.Close())
	for !b.Suspicion().Agreed() {
		<-b.Changed()
	}
	fmt.Println("a quorum suspects", b.Suspicion().Leader)

	// Your protocol holds its election here, at b.StandAt(). The winner leads.
	b.Lead(2, nil)
	for c.Suspicion().Term < 2 {
		<-c.Changed()
	}
	fmt.Println("c follows", c.Suspicion().Leader)

	// Output:
	// a quorum suspects a
	// c follows b
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
