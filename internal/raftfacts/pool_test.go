package raftfacts

import (
	"io"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func TestPoolSizeIsReadThroughWrappers(t *testing.T) {
	pooling := func(size int) *raft.NetworkTransport {
		trans, err := raft.NewTCPTransport("127.0.0.1:0", nil, size, time.Second, io.Discard)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = trans.Close() })
		return trans
	}
	type embeds struct{ *raft.NetworkTransport }
	type holds struct {
		raft.Transport
		private *raft.NetworkTransport
	}
	none, five := pooling(0), pooling(5)
	_, inmem := raft.NewInmemTransport("")
	cycle := new(holds)
	cycle.Transport = cycle
	for name, tc := range map[string]struct {
		trans raft.Transport
		size  int
		known bool
	}{
		"no pool":             {none, 0, true},
		"bare":                {five, 5, true},
		"embedded":            {embeds{five}, 5, true},
		"in a private field":  {&holds{inmem, five}, 5, true},
		"wrapped twice":       {&holds{Transport: &embeds{five}}, 5, true},
		"two that differ":     {holds{none, five}, 0, false},
		"of another kind":     {inmem, 0, false},
		"a wrapper of nil":    {embeds{}, 0, false},
		"a wrapper of itself": {cycle, 0, false},
	} {
		if size, known := PoolSize(tc.trans); size != tc.size || known != tc.known {
			t.Errorf("%s: got %d, %v; want %d, %v", name, size, known, tc.size, tc.known)
		}
	}
}

func TestInMemorySeesThroughWrappers(t *testing.T) {
	type embeds struct{ *raft.InmemTransport }
	type holds struct{ raft.Transport }
	_, inmem := raft.NewInmemTransport("")
	for trans, want := range map[raft.Transport]bool{
		inmem: true, embeds{inmem}: true, &holds{embeds{inmem}}: true, &holds{new(raft.NetworkTransport)}: false, holds{}: false,
	} {
		if InMemory(trans) != want {
			t.Errorf("%T: want %v", trans, want)
		}
	}
}
