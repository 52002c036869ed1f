package heartbeat

import (
	"net"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wake"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// realPair starts a leader and a follower on loopback, paced at a millisecond,
// and returns them and a channel that receives on acknowledgements.
func realPair(tb testing.TB) (leader, follower *Node, _ <-chan struct{}) {
	tb.Helper()
	acked := make(chan struct{}, 1)
	var nodes []*Node
	var peers []Peer
	for _, id := range []string{"leader", "follower"} {
		conn, err := net.ListenPacket("udp", "127.0.0.1:0")
		if err != nil {
			tb.Fatal(err)
		}
		n, err := New(Config{
			ID: id, Conn: conn, Keys: [][]byte{testKey}, OnAck: func(Ack) { wake.Poke(acked) },
			Tuning: tuning.Config{Floor: time.Second, MaxInterval: ms},
		})
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() { _ = n.Close() })
		nodes, peers = append(nodes, n), append(peers, Peer{ID: id, Addr: conn.LocalAddr().String()})
	}
	for _, n := range nodes {
		if err := n.SetPeers(peers); err != nil {
			tb.Fatal(err)
		}
	}
	nodes[0].Lead(1, []byte("payload"))
	for range 50 {
		<-acked
	}
	return nodes[0], nodes[1], acked
}

// On a real socket, a timer that has been put off may be the kernel's.
func TestSilenceOnARealSocketIsNoticed(t *testing.T) {
	leader, follower, _ := realPair(t)
	leader.SetMode(Silent)
	// Any other call would make the follower look at the time.
	for limit := time.After(time.Minute); ; {
		select {
		case <-follower.Changed():
			if follower.Suspicion().Suspected {
				return
			}
		case <-limit:
			t.Fatal("no suspicion in a minute")
		}
	}
}

func TestPacedBeatAndAckDoNotAllocate(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector makes sync.Pool drop its items")
	}
	leader, _, acked := realPair(t)
	if leader.socket.direct == nil {
		t.Skip("package net allocates an address for each datagram")
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	const beats = 500
	for range beats {
		<-acked
	}
	// The runtime itself allocates now and then, as when it starts a thread.
	if runtime.ReadMemStats(&after); after.Mallocs-before.Mallocs > beats/10 {
		t.Errorf("%d allocations in %d heartbeats", after.Mallocs-before.Mallocs, beats)
	}
}

// BenchmarkBeatAndAck is both ends' work for a heartbeat, on real sockets.
func BenchmarkBeatAndAck(b *testing.B) {
	for name, pinged := range map[string]bool{"paced": false, "pinged": true} {
		b.Run(name, func(b *testing.B) {
			leader, _, acked := realPair(b)
			b.ReportAllocs()
			for b.Loop() {
				if pinged {
					leader.Ping("follower")
				}
				<-acked
			}
		})
	}
}
