package telemetry

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	metrics "github.com/armon/go-metrics"

	"github.com/raftdynatune/raft-dynatune/statushttp"
)

// A gauge that is not set for this long is dropped: it describes a peer that
// has left, or a role that the node no longer has.
const gaugeLifetime = time.Minute

type kind string

const (
	gauge   kind = "gauge"
	counter kind = "counter"
	summary kind = "summary"
)

type series struct {
	name   string
	labels string // Rendered, braces included.
}

type value struct {
	sum     float64
	count   uint64
	updated time.Time
}

// totals is a metrics.MetricSink that keeps running totals, as Prometheus
// expects. It spares the example a dependency on the Prometheus client.
type totals struct {
	mu     sync.Mutex
	kinds  map[string]kind
	values map[series]value
}

func newTotals() *totals { return &totals{kinds: map[string]kind{}, values: map[series]value{}} }

func (t *totals) SetGauge(key []string, v float32)    { t.record(gauge, key, v, nil) }
func (t *totals) EmitKey(key []string, v float32)     { t.record(gauge, key, v, nil) }
func (t *totals) IncrCounter(key []string, v float32) { t.record(counter, key, v, nil) }
func (t *totals) AddSample(key []string, v float32)   { t.record(summary, key, v, nil) }

func (t *totals) SetGaugeWithLabels(key []string, v float32, labels []metrics.Label) {
	t.record(gauge, key, v, labels)
}

func (t *totals) IncrCounterWithLabels(key []string, v float32, labels []metrics.Label) {
	t.record(counter, key, v, labels)
}

func (t *totals) AddSampleWithLabels(key []string, v float32, labels []metrics.Label) {
	t.record(summary, key, v, labels)
}

func (t *totals) record(k kind, key []string, v float32, labels []metrics.Label) {
	s := series{identifier(strings.Join(key, "_")), renderLabels(labels)}
	t.mu.Lock()
	defer t.mu.Unlock()
	// A name may have only one type, or Prometheus rejects the whole page.
	if first, ok := t.kinds[s.name]; ok && first != k {
		s.name += "_" + string(k)
	}
	t.kinds[s.name] = k
	old := t.values[s]
	if k == gauge {
		old = value{}
	}
	t.values[s] = value{sum: old.sum + float64(v), count: old.count + 1, updated: time.Now()}
}

func (t *totals) text() []byte {
	t.mu.Lock()
	maps.DeleteFunc(t.values, func(s series, v value) bool {
		return t.kinds[s.name] == gauge && time.Since(v.updated) > gaugeLifetime
	})
	kinds, values := maps.Clone(t.kinds), maps.Clone(t.values)
	t.mu.Unlock()

	var out []byte
	var family string
	for _, s := range slices.SortedFunc(maps.Keys(values), func(a, b series) int {
		return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.labels, b.labels))
	}) {
		if s.name != family {
			family = s.name
			out = fmt.Appendf(out, "# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n", s.name, help(s.name, kinds[s.name]), kinds[s.name])
		}
		if v := values[s]; kinds[s.name] == summary {
			out = fmt.Appendf(out, "%[1]s_sum%[2]s %[3]g\n%[1]s_count%[2]s %[4]d\n", s.name, s.labels, v.sum, v.count)
		} else {
			out = fmt.Appendf(out, "%s%s %g\n", s.name, s.labels, v.sum)
		}
	}
	return out
}

// help describes a metric. Raft and its store do not describe theirs, so those get only their kind's meaning.
func help(name string, k kind) string {
	return cmp.Or(statushttp.Help(strings.TrimPrefix(name, prefix+"_")), map[kind]string{
		gauge:   "The latest value that raft or its store has reported.",
		counter: "The total that raft or its store has counted since the agent started.",
		summary: "The samples of raft or its store since the agent started. Times are in milliseconds.",
	}[k])
}

func identifier(s string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' {
			return r
		}
		return '_'
	}, s)
}

var escapeLabel = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func renderLabels(labels []metrics.Label) string {
	if len(labels) == 0 {
		return ""
	}
	pairs := make([]string, len(labels))
	for i, l := range labels {
		pairs[i] = identifier(l.Name) + `="` + escapeLabel.Replace(l.Value) + `"`
	}
	slices.Sort(pairs)
	return "{" + strings.Join(pairs, ",") + "}"
}
