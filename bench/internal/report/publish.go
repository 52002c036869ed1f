package report

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
)

// A table in a document stands between these two lines, the first with its name.
const (
	openMarker  = "<!-- bench:"
	closeMarker = "<!-- /bench -->"
)

// manualPages hold the tables, and plotDir holds the plots that they show. The paths are from the project's root.
var manualPages = []string{"bench/README.md", "bench/paper.md", "docs/results.md"}

const plotDir = "bench/img"

// Publish rewrites the marked tables in the project's documents, and its plots.
// Whatever has no results stays as it is.
func (r Report) Publish(root string) error {
	f := r.figures
	if len(f.Runs) == 0 {
		return errors.New("there are no results to publish; run the experiments first")
	}
	for _, page := range manualPages {
		if err := r.rewrite(filepath.Join(root, page)); err != nil {
			return err
		}
	}
	var skip []string
	if len(f.failures(result.ExpFailover, "", "")) == 0 || len(f.failures(result.ExpRegions, "", "")) == 0 {
		skip = append(skip, phasesPlot) // it shows both, and would lose the other's panels
	}
	return r.savePlots(filepath.Join(root, plotDir), skip...)
}

// tables returns what is to stand in doc under each name.
func (r Report) tables(doc string) map[string]string {
	tables := make(map[string]string)
	for _, s := range r.sections() {
		tables[s.name] = s.table.String()
	}
	tables["headline"] = keepColumns(r.figures.headline(), doc).String()
	tables["runs"] = keepRuns(r.figures.runTable(), doc).String()
	return tables
}

func (r Report) rewrite(path string) error {
	before, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	after, err := fill(string(before), r.tables(string(before)))
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if after == string(before) {
		return nil
	}
	return os.WriteFile(path, []byte(after), 0o644)
}

// fill replaces what stands between each pair of markers.
func fill(doc string, tables map[string]string) (string, error) {
	parts := strings.Split(doc, openMarker)
	for i, part := range parts[1:] {
		name, _, _ := strings.Cut(part, " -->")
		_, rest, closed := strings.Cut(part, closeMarker)
		table, known := tables[name]
		switch {
		case !known:
			return "", fmt.Errorf("no table is called %.40q", name)
		case !closed:
			return "", fmt.Errorf("table %s has no %s", name, closeMarker)
		case table != "":
			parts[i+1] = name + " -->\n\n" + table + "\n" + closeMarker + rest
		}
	}
	return strings.Join(parts, openMarker), nil
}
