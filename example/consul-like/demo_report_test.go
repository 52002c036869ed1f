package main

import (
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

const ms = time.Millisecond

func TestDemoReportSummarizesTheTrials(t *testing.T) {
	peers := []node.Peer{{RTT: ms / 4, Loss: 0.02, Timeout: 50 * ms, Interval: 12 * ms}}
	stock := results{
		freezes:  []trial{{outage: 3000 * ms, acknowledged: 1}, {outage: 1000 * ms, acknowledged: 2}},
		kills:    []trial{{outage: 1500 * ms, acknowledged: 4, elections: 1}},
		pauses:   []trial{{outage: 185 * ms}},
		restarts: []trial{{outage: 1400 * ms, elections: 1}},
	}
	tuned := results{
		freezes:  []trial{{outage: 90 * ms, peers: peers}, {outage: 400 * ms, acknowledged: 7}, {outage: 60 * ms}},
		kills:    []trial{{outage: 40 * ms, elections: 1}, {outage: 60 * ms, elections: 1}},
		pauses:   []trial{{outage: 70 * ms, elections: 1}, {outage: 190 * ms, acknowledged: 8}},
		restarts: []trial{{outage: 120 * ms, acknowledged: 5, elections: 1}},
	}
	const want = `
                               stock         dynatune
freeze: writes down, median    2000 ms       90 ms
freeze: writes down, worst     3000 ms       400 ms
kill: writes down, median      1500 ms       50 ms
kill: writes down, worst       1500 ms       60 ms
pause: writes down, median     185 ms        130 ms
pause: elections               0             1
restart of all: writes down    1400 ms       120 ms
freezes, kills, pauses         2, 1, 1       3, 2, 2
writes, all read back          7             20
election time-out Et           1000 ms       50 ms
heartbeat interval h           100-200 ms    12 ms
measured RTT                   -             0.25 ms
measured loss                  -             2.0%

With dynatune, writes were back 22.2 times as fast after a freeze, and 30.0 times after a kill.
`
	var got strings.Builder
	if err := report(&got, stock, tuned); err != nil || got.String() != want {
		t.Errorf("got %v and%s\nwant%s", err, got.String(), want)
	}

	got.Reset()
	tuned.kills, tuned.pauses, tuned.restarts = nil, nil, nil
	err := report(&got, stock, tuned)
	if text := got.String(); err != nil || !strings.Contains(text, "1500 ms       -\n") || !strings.HasSuffix(text, "after a freeze.\n") {
		t.Errorf("for a cluster that ran out of time, got %v and%s", err, text)
	}
}

func TestTrialLineSaysWhoTookOverAndWhen(t *testing.T) {
	for want, tr := range map[string]trial{
		"paused n1, no election: writes were down for 90 ms":          {deed: "paused", successor: "n1"},
		"paused n1, it was elected again: writes were down for 90 ms": {deed: "paused", successor: "n1", elections: 1},
		"restarted all, n2 was elected: writes were down for 90 ms":   {deed: restartedAll, successor: "n2", elections: 1},
		"killed n1, n2 took over: writes were down for 90 ms (cause: refused)": {
			deed: "killed", successor: "n2", elections: 1, cause: heartbeat.CauseRefused, allowance: 64 * ms,
		},
		"froze n1, n2 took over: writes were down for 90 ms (cause: paused, allowance 64 ms)": {
			deed: "froze", successor: "n2", elections: 1, cause: heartbeat.CausePaused, allowance: 64 * ms,
		},
	} {
		if tr.leader, tr.outage = "n1", 90*ms; tr.String() != want {
			t.Errorf("got %q, want %q", tr, want)
		}
	}
}
