//go:build unix

package consullike

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// An outageTable holds a length for each round.
type outageTable map[outageCell][]time.Duration

type outageCell struct{ system, outage string }

func (table outageTable) add(s system, outage string, lengths ...time.Duration) {
	cell := outageCell{s.name, outage}
	table[cell] = append(table[cell], lengths...)
}

func (table outageTable) markdown(systems []system) string {
	var text strings.Builder
	row := func(head string, cell func(system) string) {
		fmt.Fprintf(&text, "| %s |", head)
		for _, s := range systems {
			fmt.Fprintf(&text, " %s |", cell(s))
		}
		text.WriteByte('\n')
	}
	row("Time without a committed write: median (max)", func(s system) string { return s.name })
	row("---", func(system) string { return "---:" })
	for _, o := range outages {
		row(o.name, func(s system) string { return table.cell(s, o.name) })
	}
	row(diskOutage, func(s system) string { return table.cell(s, diskOutage) })
	row("Rounds", func(s system) string {
		return fmt.Sprint(max(len(table[outageCell{s.name, outages[0].name}]), len(table[outageCell{s.name, diskOutage}])))
	})
	return text.String()
}

func (table outageTable) cell(s system, outage string) string {
	lengths := table[outageCell{s.name, outage}]
	if len(lengths) == 0 {
		return "-" // Every round failed, or was filtered out by -run.
	}
	return fmt.Sprintf("%.0f ms (%.0f)", 1000*median(lengths).Seconds(), 1000*slices.Max(lengths).Seconds())
}

func TestOutageTableShowsMedianAndMax(t *testing.T) {
	table := outageTable{}
	for i, lengths := range [][]time.Duration{{6 * ms, 8 * ms}, {10 * ms, 20 * ms}, {300 * ms, 100 * ms}, {7 * ms, 9 * ms}, {60 * ms, 60 * ms}} {
		table.add(withPlugin, outages[i].name, lengths...)
	}
	table.add(withPlugin, diskOutage, 600*ms, 700*ms)
	const want = `| Time without a committed write: median (max) | Plugin | Stock raft |
| --- | ---: | ---: |
| No fault, for one second | 7 ms (8) | - |
| The leader is killed | 15 ms (20) | - |
| All restart at once | 200 ms (300) | - |
| Rolling restart | 8 ms (9) | - |
| The leader hangs | 60 ms (60) | - |
| The leader's disk stalls for 10 s | 650 ms (700) | - |
| Rounds | 2 | 0 |
`
	if got := table.markdown([]system{withPlugin, stockRaft}); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
