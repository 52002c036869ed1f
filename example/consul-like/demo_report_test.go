package main

import (
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

func TestReport(t *testing.T) {
	const ms = time.Millisecond
	peers := []node.Peer{{RTT: ms / 4, Loss: 0.02, Timeout: 50 * ms, Interval: 12 * ms}}
	stock := []trial{{outage: 3000 * ms, acknowledged: 1}, {outage: 1000 * ms, acknowledged: 2}}
	tuned := []trial{{outage: 90 * ms, peers: peers}, {outage: 400 * ms, acknowledged: 7}, {outage: 60 * ms}}
	const want = `
                         stock         dynatune
writes down, median      2000 ms       90 ms
writes down, worst       3000 ms       400 ms
freezes                  2             3
writes, all read back    3             7
election time-out Et     1000 ms       50 ms
heartbeat interval h     100-200 ms    12 ms
measured RTT             -             0.25 ms
measured loss            -             2.0%

With dynatune, writes were back 22.2 times as fast.
`
	var got strings.Builder
	if err := report(&got, stock, tuned); err != nil || got.String() != want {
		t.Errorf("got %v and%s\nwant%s", err, got.String(), want)
	}
}
