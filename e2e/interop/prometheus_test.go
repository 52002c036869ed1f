package interop

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/statushttp"
)

func TestPrometheusReadsTheReleasedMetricsWhateverTheIDsAndLabels(t *testing.T) {
	const odd = "a\"} 1\n\\<script>é"
	released, err := os.ReadFile("../../released/metrics.txt")
	check(t, err)
	harness.Simulate(t, simcluster.Options{Plugin: func(_ *simcluster.Node, cfg *dynatune.Config) {
		for _, name := range []string{"peer_id", "__name__", "1st", "", "a.b", "a b"} {
			cfg.Labels = append(cfg.Labels, dynatune.Label{Name: name, Value: odd})
		}
	}}, func(s *harness.Sim) {
		for id, addr := range map[raft.ServerID]raft.ServerAddress{odd: "10.9.0.1:1", "\xfe": "10.9.0.2:1", "\xff": "10.9.0.3:1"} {
			s.Must(s.Incumbent.Raft().AddNonvoter(id, addr, 0, time.Second).Error())
		}
		get := func(page string) *httptest.ResponseRecorder {
			w := httptest.NewRecorder()
			statushttp.Handler(s.Incumbent.Transport()).ServeHTTP(w, httptest.NewRequest(http.MethodGet, page, nil))
			return w
		}
		if status := get("/status").Body.String(); strings.Contains(status, "<script>") || !strings.Contains(status, "script") {
			s.Errorf("the status is %s", status)
		}
		parser := expfmt.NewTextParser(model.LegacyValidation)
		families, err := parser.TextToMetricFamilies(get("/metrics").Body)
		s.Must(err)

		for line := range strings.Lines(string(released)) {
			fields := strings.Fields(line)
			if fields[0] != "prometheus" {
				continue
			}
			if family := families[strings.TrimPrefix(fields[2], "consul_")]; family == nil || !strings.EqualFold(family.GetType().String(), fields[1]) {
				s.Errorf("got %v for %s", family, line)
			}
		}
		peers := map[string]bool{}
		for _, metric := range families["raft_dynatune_peer_rtt"].GetMetric() {
			for _, label := range metric.GetLabel() {
				if label.GetName() == "peer_id" {
					peers[label.GetValue()] = true
				} else if label.GetValue() != odd {
					s.Errorf("got the label %v", label)
				}
			}
		}
		if len(peers) != 5 || !peers[odd] {
			s.Errorf("got the peers %q", slices.Sorted(maps.Keys(peers)))
		}
	})
}
