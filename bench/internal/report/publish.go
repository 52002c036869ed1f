package report

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A table in a document stands between these two lines, the first with its name.
const (
	openMarker  = "<!-- bench:"
	closeMarker = "<!-- /bench -->"
)

// Publish rewrites the marked tables in the project's documents, and its plots.
// A table or plot without results stays as it is.
func (r Report) Publish(root string) error {
	tables := map[string]string{"headline": r.figures.headline().String(), "targets": r.figures.targetTable(false).String()}
	for _, s := range r.sections() {
		tables[s.name] = s.table.String()
	}
	if tables["runs"] == "" {
		return errors.New("there are no results to publish; run the experiments first")
	}
	if err := rewrite(filepath.Join(root, "docs", "benchmarks.md"), tables); err != nil {
		return err
	}
	if err := rewrite(filepath.Join(root, "README.md"), tables); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return r.savePlots(filepath.Join(root, "docs", "img"))
}

func rewrite(path string, tables map[string]string) error {
	before, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	after, err := fill(string(before), tables)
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
