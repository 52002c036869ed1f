package observe

import (
	"testing"
	"time"

	metrics "github.com/hashicorp/go-metrics/compat"
)

// Raft reports through the compat package. scripts/check-adoption.sh runs this test with each of its build tags.
func TestDefaultSinkIsTheOneThatRaftReportsTo(t *testing.T) {
	inmem := metrics.NewInmemSink(time.Hour, time.Hour)
	if _, err := metrics.NewGlobal(&metrics.Config{FilterDefault: true}, inmem); err != nil {
		t.Fatal(err)
	}
	m := NewMetrics(nil, []Label{{"group", "a"}})
	m.Flag("armed", true)
	m.Count("successions", 1)
	m.Count("successions", 3)

	var armed, successions float64
	for _, interval := range inmem.Data() {
		armed += float64(interval.Gauges["raft.dynatune.armed;group=a"].Value)
		if counter, ok := interval.Counters["raft.dynatune.successions;group=a"]; ok {
			successions += counter.Sum
		}
	}
	if armed != 1 || successions != 3 {
		t.Errorf("the sink has armed = %v and successions = %v, want 1 and 3", armed, successions)
	}
}
