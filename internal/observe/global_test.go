package observe

import (
	"strings"
	"testing"
	"time"

	armon "github.com/armon/go-metrics"
	"github.com/hashicorp/go-hclog"
	hashicorp "github.com/hashicorp/go-metrics"
	"github.com/hashicorp/raft"
)

// No file may import go-metrics/compat: a host's `go mod tidy` reads tests too, and later versions lack that package.

// A reading is what a host has got from one of the two global sinks.
type reading struct {
	fromRaft           bool
	armed, successions float64
}

func (r *reading) count(series string, sum float64) {
	if series == "raft.dynatune.successions;group=a" {
		r.successions += sum
	}
	r.fromRaft = r.fromRaft || strings.HasPrefix(series, "raft.state.")
}

const armedSeries = "raft.dynatune.armed;group=a"

func readArmon(t *testing.T, conf *armon.Config) func() reading {
	sink := armon.NewInmemSink(time.Hour, 2*time.Hour)
	if _, err := armon.NewGlobal(conf, sink); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(armon.Shutdown)
	return func() (r reading) {
		for _, interval := range sink.Data() {
			r.armed += float64(interval.Gauges[armedSeries].Value)
			for series, counter := range interval.Counters {
				r.count(series, counter.Sum)
			}
		}
		return r
	}
}

func readHashicorp(t *testing.T) func() reading {
	sink := hashicorp.NewInmemSink(time.Hour, 2*time.Hour)
	if _, err := hashicorp.NewGlobal(&hashicorp.Config{FilterDefault: true}, sink); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(hashicorp.Shutdown)
	return func() (r reading) {
		for _, interval := range sink.Data() {
			r.armed += float64(interval.Gauges[armedSeries].Value)
			for series, counter := range interval.Counters {
				r.count(series, counter.Sum)
			}
		}
		return r
	}
}

// emit has a real raft and the plugin report to their default sinks.
func emit(t *testing.T) {
	conf, store := raft.DefaultConfig(), raft.NewInmemStore()
	conf.LocalID, conf.Logger = "a", hclog.NewNullLogger()
	_, trans := raft.NewInmemTransport("a")
	r, err := raft.NewRaft(conf, new(raft.MockFSM), store, store, raft.NewInmemSnapshotStore(), trans)
	if err != nil {
		t.Fatal(err)
	}
	_ = r.VerifyLeader().Error() // it fails once the main loop has counted its start as a follower
	if err := r.Shutdown().Error(); err != nil {
		t.Fatal(err)
	}
	m := NewMetrics(nil, []Label{{"group", "a"}})
	m.Flag("armed", true)
	m.Count("successions", 1)
	m.Count("successions", 3)
}

// scripts/check-adoption.sh runs the tests of the default sink with each of raft's build tags, and with a raft that has none.
func TestDefaultSinkIsTheOneInWhichTheHostReadsRaft(t *testing.T) {
	readsRaft := false
	for name, setUp := range map[string]func(*testing.T) func() reading{
		"armon": func(t *testing.T) func() reading { return readArmon(t, &armon.Config{FilterDefault: true}) },
		"armon, for chosen prefixes": func(t *testing.T) func() reading {
			return readArmon(t, &armon.Config{AllowedPrefixes: []string{"raft"}})
		},
		"hashicorp": readHashicorp,
	} {
		t.Run(name, func(t *testing.T) {
			read := setUp(t)
			emit(t)
			got := read()
			readsRaft = readsRaft || got.fromRaft
			// Without a tag, any version of raft may be the one that reports to hashicorp/go-metrics.
			wanted := got.fromRaft || name == "hashicorp"
			if wanted && (got.armed != 1 || got.successions != 3) {
				t.Errorf("got %+v, want armed = 1 and successions = 3", got)
			}
		})
	}
	if !readsRaft {
		t.Error("raft has reported to neither sink")
	}
}

func TestDefaultSinkCountsNothingTwiceInAHostThatReadsBoth(t *testing.T) {
	for _, conf := range []*armon.Config{{FilterDefault: true}, {AllowedPrefixes: []string{"raft"}, TimerGranularity: time.Millisecond}} {
		first, second := readArmon(t, conf), readHashicorp(t)
		emit(t)
		if a, h := first(), second(); a.armed+h.armed != 1 || a.successions+h.successions != 3 {
			t.Errorf("armon has %+v and hashicorp %+v, want armed = 1 and successions = 3 in all", a, h)
		}
	}
}
