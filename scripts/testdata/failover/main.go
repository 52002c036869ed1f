// Command failover is a new user's first program. It runs three servers on loopback and stops
// the leader. It fails unless a successor carries on, and every server reads each write at once.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

const patience = 30 * time.Second

func main() {
	var servers []server
	var members raft.Configuration
	for _, id := range []raft.ServerID{"a", "b", "c"} {
		self := raft.Server{ID: id, Address: freeAddress()}
		servers, members.Servers = append(servers, start(self)), append(members.Servers, self)
	}
	for _, s := range servers {
		// The others may have elected a leader already, and that one has reached this server.
		if err := s.BootstrapCluster(members).Error(); !errors.Is(err, raft.ErrCantBootstrap) {
			check(err)
		}
	}
	old := leader(servers)
	writeAndRead(servers, "before")

	stopped := time.Now()
	check(servers[old].Shutdown().Error())
	servers = slices.Delete(servers, old, old+1)
	leader(servers)
	took := time.Since(stopped)
	writeAndRead(servers, "after")
	fmt.Printf("the leader was replaced in %v, and every server read every write\n", took.Round(time.Millisecond))
}

func writeAndRead(servers []server, prefix string) {
	for i := range 100 {
		want := fmt.Sprint(prefix, i)
		check(servers[leader(servers)].Apply([]byte(want), patience).Error())
		for _, s := range servers {
			ctx, cancel := context.WithTimeout(context.Background(), patience)
			got, err := s.read(ctx)
			if cancel(); err != nil || got != want {
				log.Fatalf("%v read %q, %v; want %q", s, got, err, want)
			}
		}
	}
}

func leader(servers []server) int {
	for start := time.Now(); time.Since(start) < patience; time.Sleep(time.Millisecond) {
		if i := slices.IndexFunc(servers, func(s server) bool { return s.State() == raft.Leader }); i >= 0 {
			return i
		}
	}
	log.Fatal("gave up waiting for a leader")
	return -1
}

// freeAddress returns one whose port is free for both TCP and UDP.
func freeAddress() raft.ServerAddress {
	for attempt := 0; ; attempt++ {
		tcp, err := net.Listen("tcp", "127.0.0.1:0")
		check(err)
		udp, err := net.ListenPacket("udp", tcp.Addr().String())
		check(tcp.Close())
		if err == nil || attempt == 10 {
			check(err)
			check(udp.Close())
			return raft.ServerAddress(tcp.Addr().String())
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
