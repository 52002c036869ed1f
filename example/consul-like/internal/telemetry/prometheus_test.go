package telemetry

import (
	"testing"
	"testing/synctest"
	"time"

	metrics "github.com/armon/go-metrics"
)

func TestMetricsAreServedAsPrometheusText(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sink := newTotals()
		sink.SetGauge([]string{"forgotten"}, 1)
		sink.IncrCounter([]string{"raft", "apply"}, 1)
		time.Sleep(gaugeLifetime + time.Second)
		sink.IncrCounter([]string{"raft", "apply"}, 2)
		sink.SetGauge([]string{"raft", "apply"}, 9)
		for _, v := range []float32{1, 2.5} {
			sink.AddSample([]string{"commit-time"}, v)
			sink.SetGaugeWithLabels([]string{"rtt"}, v, []metrics.Label{{Name: "peer.id", Value: "a\"b\\c\né"}})
		}
		sink.SetGauge([]string{"consul", "raft", "dynatune", "armed"}, 1)
		const want = `# HELP commit_time The samples of raft or its store since the agent started. Times are in milliseconds.
# TYPE commit_time summary
commit_time_sum 3.5
commit_time_count 2
# HELP consul_raft_dynatune_armed 1 if fast failover would replace the leader now.
# TYPE consul_raft_dynatune_armed gauge
consul_raft_dynatune_armed 1
# HELP raft_apply The total that raft or its store has counted since the agent started.
# TYPE raft_apply counter
raft_apply 3
# HELP raft_apply_gauge The latest value that raft or its store has reported.
# TYPE raft_apply_gauge gauge
raft_apply_gauge 9
# HELP rtt The latest value that raft or its store has reported.
# TYPE rtt gauge
rtt{peer_id="a\"b\\c\né"} 2.5
`
		if got := string(sink.text()); got != want {
			t.Errorf("got\n%s\nwant\n%s", got, want)
		}
	})
}
