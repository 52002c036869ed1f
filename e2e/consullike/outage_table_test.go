//go:build unix

package consullike

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// An outageTable holds the rounds of each system, by its name. A round has one length for
// each outage.
type outageTable map[string][][]time.Duration

func (table outageTable) add(s system, round []time.Duration) {
	table[s.name] = append(table[s.name], round)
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
	for i, o := range outages {
		row(o.name, func(s system) string { return table.cell(s, i) })
	}
	row("Rounds", func(s system) string { return fmt.Sprint(len(table[s.name])) })
	return text.String()
}

func (table outageTable) cell(s system, outage int) string {
	var lengths []time.Duration
	for _, round := range table[s.name] {
		lengths = append(lengths, round[outage])
	}
	if len(lengths) == 0 {
		return "-" // Every round failed, or was filtered out by -run.
	}
	return fmt.Sprintf("%.0f ms (%.0f)", 1000*median(lengths).Seconds(), 1000*slices.Max(lengths).Seconds())
}

func TestOutageTableShowsMedianAndMax(t *testing.T) {
	const ms = time.Millisecond
	table := outageTable{}
	table.add(withPlugin, []time.Duration{6 * ms, 10 * ms, 300 * ms, 7 * ms, 60 * ms})
	table.add(withPlugin, []time.Duration{8 * ms, 20 * ms, 100 * ms, 9 * ms, 60 * ms})
	const want = `| Time without a committed write: median (max) | Plugin | Stock raft |
| --- | ---: | ---: |
| No fault, for one second | 7 ms (8) | - |
| The leader is killed | 15 ms (20) | - |
| All restart at once | 200 ms (300) | - |
| Rolling restart | 8 ms (9) | - |
| The leader hangs | 60 ms (60) | - |
| Rounds | 2 | 0 |
`
	if got := table.markdown([]system{withPlugin, stockRaft}); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
