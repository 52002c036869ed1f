package heartbeat

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

// FuzzReceive gives a leader and a follower any message from a peer that has the
// key. Whatever it says, pace and time-out stay within their bounds.
func FuzzReceive(f *testing.F) {
	for kind := wire.Hello; kind < wire.KindEnd; kind++ {
		m := wire.Message{
			Kind: kind, From: []byte("a"), Session: 3, Seq: 300, TS: time.Second, Flags: 1, Term: 7, ID: 40, RTT: 100 * ms,
			Interval: 25 * ms, Rank: 1, Live: 4, TTL: 100 * ms, BeatSeq: 9, Promise: 200 * ms, Timeout: 101 * ms, K: 3, Payload: []byte("\x03a:1"),
		}
		f.Add(m.AppendTo(nil))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := wire.Parse(b)
		if err != nil {
			return
		}
		synctest.Test(t, func(t *testing.T) {
			g := newGroup(t, 2, nil)
			g.nodes[0].Lead(7, nil)
			time.Sleep(300 * ms)
			g.forge(0, 1, m)
			g.forge(1, 0, m)
			g.wantBounds()
			time.Sleep(100 * ms)
			g.wantBounds()
		})
	})
}
