package statushttp_test

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/statushttp"
)

func ask(h http.Handler, method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

// afterAFailover runs f with the handler of a server that has just succeeded its leader.
func afterAFailover(t *testing.T, opts simcluster.Options, f func(*harness.Sim, *simcluster.Node, http.Handler)) {
	harness.Simulate(t, opts, func(s *harness.Sim) {
		s.Incumbent.Kill()
		won, _ := s.Successor()
		time.Sleep(5 * time.Second)
		f(s, won.Node, statushttp.Handler(won.Node.Transport()))
	})
}

func TestStatusAndEventsAreJSONUnderAnyPrefix(t *testing.T) {
	afterAFailover(t, simcluster.Options{}, func(s *harness.Sim, n *simcluster.Node, h http.Handler) {
		for _, prefix := range []string{"/", "/debug/status/raft/"} {
			for _, h := range []http.Handler{h, http.StripPrefix(prefix, h)} {
				var status struct {
					State, Mode, Leader string
					Events              []event.Event
				}
				s.Must(json.Unmarshal(ask(h, "GET", prefix+"status").Body.Bytes(), &status))
				crash := slices.IndexFunc(status.Events, func(e event.Event) bool { return e.Cause == event.Crash })
				if status.State != "Leader" || status.Mode != "on" || status.Leader != string(n.ID) || crash < 1 {
					s.Fatalf("got %+v", status)
				}
				var events []event.Event
				s.Must(json.Unmarshal(ask(h, "GET", fmt.Sprint(prefix, "events?after=", status.Events[crash-1].Seq)).Body.Bytes(), &events))
				if fmt.Sprint(events) != fmt.Sprint(status.Events[crash:]) {
					s.Errorf("got %q, want %q", events, status.Events[crash:])
				}
			}
		}
		if got := ask(h, "GET", "/events?after=1000").Body.String(); got != "[]\n" {
			s.Errorf("no events are %q", got)
		}
	})
}

func TestCountersAreTotalsHoweverOftenTheyAreScraped(t *testing.T) {
	afterAFailover(t, simcluster.Options{}, func(s *harness.Sim, n *simcluster.Node, h http.Handler) {
		for range 2 {
			page := ask(h, "GET", "/metrics").Body.String()
			for _, want := range []string{
				fmt.Sprintf("# TYPE raft_dynatune_successions counter\nraft_dynatune_successions %d\n", n.Transport().Status().Counters.Successions),
				"\nraft_dynatune_suspected{cause=\"refused\"} 1\n", "# TYPE raft_dynatune_armed gauge\nraft_dynatune_armed 0\n",
			} {
				if !strings.Contains(page, want) {
					s.Fatalf("%q is not in\n%s", want, page)
				}
			}
		}
	})
}

func TestThePagesAreReadOnlyAndShowNoKey(t *testing.T) {
	afterAFailover(t, simcluster.Options{}, func(s *harness.Sim, _ *simcluster.Node, h http.Handler) {
		for request, want := range map[string]int{
			"HEAD /status": 200, "POST /status": 405, "DELETE /events": 405, "PUT /metrics": 405,
			"GET /": 404, "GET /keys": 404, "GET /events?after=-1": 400, "GET /events?after=": 400,
		} {
			method, target, _ := strings.Cut(request, " ")
			if got := ask(h, method, target).Code; got != want {
				s.Errorf("%s: got %d, want %d", request, got, want)
			}
		}
		for _, page := range []string{"/status", "/events", "/metrics"} {
			w := ask(h, "GET", page)
			for _, key := range []string{string(simcluster.Key), hex.EncodeToString(simcluster.Key), base64.StdEncoding.EncodeToString(simcluster.Key)} {
				if w.Code != http.StatusOK || strings.Contains(w.Body.String(), key) {
					s.Errorf("%s: %d %s", page, w.Code, w.Body)
				}
			}
		}
	})
}

func TestEveryMetricHasItsHelp(t *testing.T) {
	afterAFailover(t, simcluster.Options{}, func(s *harness.Sim, _ *simcluster.Node, h http.Handler) {
		page := ask(h, "GET", "/metrics").Body.String()
		before, types := "", 0
		for line := range strings.Lines(page) {
			if fields := strings.Fields(line); fields[1] == "TYPE" {
				types++
				if !strings.HasPrefix(before, "# HELP "+fields[2]+" ") || !strings.HasSuffix(before, ".\n") {
					s.Errorf("%q comes before %q", before, line)
				}
			}
			before = line
		}
		if types == 0 || strings.Count(page, "# HELP") != types {
			s.Errorf("the page is\n%s", page)
		}
	})
}
