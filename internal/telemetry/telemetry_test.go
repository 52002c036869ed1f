package telemetry

import (
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

type totals map[string]float32

func (totals) SetGauge([]string, float32, []Label)                  {}
func (t totals) IncrCounter(key []string, delta float32, _ []Label) { t[key[2]] += delta }

func TestAFaultThatLastsIsLoggedOnceAndCountedOnce(t *testing.T) {
	// One letter for each report: the peer answers on both, on the inner transport, on UDP, or on none.
	// With "s" its last answer on the inner transport is recent, but was in the last report too.
	for reports, want := range map[string]string{
		"iibiinib":   "",
		"isssssiib":  "",
		"isisisisb":  "not answer on UDP, on UDP again",
		"iiiiiniiib": "not answer on UDP, on UDP again",
		"uuuunuuub":  "not on raft's transport, on raft's transport again",
	} {
		var log logbuf.Buffer
		sink := totals{}
		m := New(sink, nil, hclog.New(&hclog.LoggerOptions{Output: &log}))
		var heard time.Time
		for _, r := range reports {
			udp, inner := r == 'b' || r == 'u', r == 'b' || r == 'i' || r == 's'
			if inner && r != 's' {
				heard = heard.Add(Every)
			}
			m.Report(Status{
				Leads: true, Successions: 2, Streams: []Stream{{Heard: heard, Answers: inner, Blocked: !inner}},
				Layer: heartbeat.Status{Peers: []heartbeat.PeerStatus{{Reachable: udp}}},
			})
		}
		first, second, warns := strings.Cut(want, ", ")
		if lines := log.Lines(); warns != (len(lines) > 0) || warns && (len(lines) != 2 || !strings.Contains(lines[0], first) || !strings.Contains(lines[1], second)) {
			t.Errorf("%s: logged %q", reports, lines)
		}
		if sink["successions"] != 2 || (sink["fallbacks"] == 1) != strings.Contains(want, "UDP again") {
			t.Errorf("%s: counted %v", reports, sink)
		}
	}
}
