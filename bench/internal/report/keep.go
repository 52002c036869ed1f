package report

import (
	"slices"
	"strings"
)

// Two tables draw on several experiments. The functions here keep what is
// published in them of experiments that have no results at hand.

// published returns the header and rows of the named table in doc, if it has any.
func published(doc, name string) (header []string, rows [][]string) {
	_, block, _ := strings.Cut(doc, openMarker+name+" -->")
	block, _, _ = strings.Cut(block, closeMarker)
	for line := range strings.Lines(strings.TrimSpace(block)) {
		cells := strings.Split(strings.Trim(strings.TrimSpace(line), "|"), "|")
		for i := range cells {
			cells[i] = strings.TrimSpace(cells[i])
		}
		rows = append(rows, cells)
	}
	if len(rows) < 2 {
		return nil, nil
	}
	header = rows[0]
	return header, slices.DeleteFunc(rows[2:], func(row []string) bool { return len(row) != len(header) })
}

// rowOf returns the first row that has this first cell, or nil.
func rowOf(rows [][]string, first string) []string {
	if i := slices.IndexFunc(rows, func(row []string) bool { return row[0] == first }); i >= 0 {
		return rows[i]
	}
	return nil
}

// keepColumns takes each column without a figure from the published headline.
// One that is in neither is left out.
func keepColumns(t *table, doc string) *table {
	header, rows := published(doc, "headline")
	for col := len(t.header) - 1; col > 0; col-- {
		if slices.ContainsFunc(t.rows, func(row []string) bool { return row[col] != missing }) {
			continue
		}
		if col >= len(header) {
			t.header = slices.Delete(t.header, col, col+1)
			for i := range t.rows {
				t.rows[i] = slices.Delete(t.rows[i], col, col+1)
			}
			continue
		}
		t.header[col] = header[col]
		for _, row := range t.rows {
			if old := rowOf(rows, row[0]); old != nil {
				row[col] = old[col]
			}
		}
	}
	return t
}

// keepRuns puts the published runs of other experiments first.
func keepRuns(t *table, doc string) *table {
	_, rows := published(doc, "runs")
	t.rows = append(slices.DeleteFunc(rows, func(old []string) bool { return len(old) != len(t.header) || rowOf(t.rows, old[0]) != nil }), t.rows...)
	return t
}
