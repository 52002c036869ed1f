//go:build linux

package kernel

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// results are the rounds of one scenario with one system.
type results []result

func (rs results) outages() (sorted []time.Duration) {
	for _, r := range rs {
		sorted = append(sorted, r.outage)
	}
	slices.Sort(sorted)
	return sorted
}

func (rs results) median() time.Duration {
	sorted := rs.outages()
	return (sorted[(len(rs)-1)/2] + sorted[len(rs)/2]) / 2
}

// cells returns two cells of a Markdown table: the median outage with its range, and the rounds with a new term.
func (rs results) cells() string {
	if len(rs) == 0 {
		return " | "
	}
	sorted, newTerms := rs.outages(), 0
	for _, r := range rs {
		if r.newTerm {
			newTerms++
		}
	}
	return fmt.Sprintf("%d (%d to %d) | %d of %d", rs.median().Milliseconds(), sorted[0].Milliseconds(), sorted[len(rs)-1].Milliseconds(), newTerms, len(rs))
}

func TestCellsGiveTheMedianAndTheRange(t *testing.T) {
	const ms = time.Millisecond
	rs := results{{90 * ms, true}, {10 * ms, false}, {20 * ms, false}, {40 * ms, false}}
	if got, want := rs.cells(), "30 (10 to 90) | 1 of 4"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
