package raftfacts

import (
	"testing"

	"github.com/hashicorp/raft"
)

func TestInMemorySeesThroughWrappers(t *testing.T) {
	type embeds struct{ *raft.InmemTransport }
	type holds struct{ raft.Transport }
	_, inmem := raft.NewInmemTransport("")
	cycle := new(holds)
	cycle.Transport = cycle
	for trans, want := range map[raft.Transport]bool{
		inmem: true, embeds{inmem}: true, &holds{embeds{inmem}}: true, &holds{new(raft.NetworkTransport)}: false, holds{}: false, cycle: false,
	} {
		if InMemory(trans) != want {
			t.Errorf("%T: want %v", trans, want)
		}
	}
}
