package report

import (
	"fmt"
	"math"
	"strings"
	"unicode/utf8"
)

// missing stands for a figure that was not measured.
const missing = "–"

// A table is Markdown that also reads well on a terminal.
type table struct {
	header []string
	// text is how many columns at the left hold words; the others hold figures.
	text int
	rows [][]string
}

func newTable(text int, header ...string) *table { return &table{header: header, text: text} }

func (t *table) add(cells ...string) { t.rows = append(t.rows, cells) }

// String returns nothing for a table without rows.
func (t *table) String() string {
	if len(t.rows) == 0 {
		return ""
	}
	lines := append([][]string{t.header}, t.rows...)
	widths := make([]int, len(t.header))
	for _, line := range lines {
		for i, cell := range line {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell), 3)
		}
	}
	var b strings.Builder
	for n, line := range lines {
		for i, cell := range line {
			if i < t.text {
				fmt.Fprintf(&b, "| %-*s ", widths[i], cell)
			} else {
				fmt.Fprintf(&b, "| %*s ", widths[i], cell)
			}
		}
		b.WriteString("|\n")
		if n == 0 {
			t.rule(&b, widths)
		}
	}
	return b.String()
}

func (t *table) rule(b *strings.Builder, widths []int) {
	for i, width := range widths {
		end := ":"
		if i < t.text {
			end = "-"
		}
		b.WriteString("| " + strings.Repeat("-", width-1) + end + " ")
	}
	b.WriteString("|\n")
}

// fixed formats x with the given number of decimals.
func fixed(x float64, decimals int) string {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return missing
	}
	return fmt.Sprintf("%.*f", decimals, x)
}

// figure formats x as a whole number, or with one decimal if it is small.
func figure(x float64) string {
	if x != math.Trunc(x) && math.Abs(x) < 9.95 {
		return fixed(x, 1)
	}
	return fixed(x, 0)
}

// unit appends a unit to a figure that is not missing.
func unit(figure, unit string) string {
	if figure == missing {
		return missing
	}
	return figure + unit
}

func percent(share float64) string { return unit(figure(100*share), "%") }
