package heartbeat_test

import (
	"fmt"
	"log"
	"net"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

func ExampleNode_Hindsight() {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	node, err := heartbeat.New(heartbeat.Config{ID: "b", Conn: conn, Keys: [][]byte{[]byte("a secret of 16 bytes or more")}})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	node.Follow("a", 1) // which never speaks
	for !node.Suspicion().Suspected {
		<-node.Changed()
	}
	h := node.Hindsight()
	fmt.Printf("leader %q, since the last one was %s\n", h.Leader, h.Lapse.Cause)
	// Output: leader "", since the last one was silent
}
