//go:build linux

package kernel

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

var rounds = flag.Int("rounds", 3, "play each scenario this many `times`")

// calm outlasts the promise that a voter assumes when it starts.
const calm = 2500 * time.Millisecond

// A trial is one scenario on one new cluster, so that the plugin remembers no earlier fault.
type trial struct {
	*cluster
	clients *clients
	result  result
}

type result struct {
	// outage is the longest time without an acknowledged write.
	outage time.Duration
	// newTerm says that there was an election, or an attempt at one.
	newTerm bool
}

// measure records the outage from the start of harm until a write that was sent after its end commits.
func (tr *trial) measure(harm func()) {
	tr.t.Helper()
	term, began := tr.term(), tr.clients.now()
	harm()
	tr.result = result{slices.Max(tr.clients.gapsSince(began)), tr.term() > term}
	tr.t.Logf("%v without a commit, in the time from %s", tr.result.outage.Round(time.Millisecond), tr.clients.began.Add(began).Format("15:04:05.000"))
}

func (tr *trial) wantMatched(f filter) {
	tr.t.Helper()
	if !f.matched() {
		tr.t.Error("the firewall's rule met no packet, so the fault did not happen")
	}
}

func (sc scenario) try(t *testing.T, s system) result {
	c := startCluster(t, s, sc.ipv6)
	tr := &trial{cluster: c, clients: startClients(c, linearizableReads)}
	time.Sleep(calm + rand.N(100*time.Millisecond)) // Any point between two heartbeats.
	c.ready()
	sc.play(tr)
	tr.clients.wantLinearizable()
	return tr.result
}

func TestWritesResumeAndStayLinearizableAfterEachFault(t *testing.T) {
	needSandbox(t)
	var rows strings.Builder
	for _, sc := range scenarios {
		t.Run(sc.name, func(t *testing.T) {
			all := map[system]results{}
			for round := range *rounds {
				t.Run(fmt.Sprint(round+1), func(t *testing.T) {
					for s, r := range sideBySide(t, sc.try) {
						all[s] = append(all[s], r)
					}
				})
			}
			if sc.sooner && len(all[plugin]) > 0 && len(all[stock]) > 0 && all[plugin].median() >= all[stock].median() {
				t.Errorf("the median outage is %v with the plugin, and only %v with stock raft", all[plugin].median(), all[stock].median())
			}
			fmt.Fprintf(&rows, "| %s | %s | %s |\n", sc.name, all[plugin].cells(), all[stock].cells())
		})
	}
	// The log would indent the table.
	fmt.Printf("\n| Scenario | Plugin, ms | New term | Stock raft, ms | New term |\n| --- | ---: | ---: | ---: | ---: |\n%s\n", &rows)
}
