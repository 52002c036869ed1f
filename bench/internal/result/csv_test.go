package result

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestSaveAndOpen(t *testing.T) {
	key := Key{ExpFailover, Simulated, WAN, 5, "default"}
	want := &Set{
		Failovers: []Failover{{key, 7, Replaced, 133.25, 288.5, 388.5, 1, 100, 101, 64}, {Key: key, Outcome: Unsteady}},
		Steps:     []Step{{Key: key, Loss: 0.05, Elections: 2}},
		Samples:   []Sample{{Key: key, AtS: 1}},
		Loads:     []Load{{Key: key, Op: Read, PerSecond: 1234567}},
		Costs:     []Cost{{Key: key, Loss: 0.3}},
		Allocs:    []Alloc{{Key: key, AllocsPerOp: 12}},
		Runs:      []Run{{Key: key, Machine: "2 cores, \"quoted\"\nand a second line"}},
	}
	dir := filepath.Join(t.TempDir(), "new")
	if err := want.Save(dir); err != nil {
		t.Fatal(err)
	}
	got, err := Open(dir)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, %v\nwant %+v", got, err, want)
	}
	if fields := reflect.TypeFor[Set]().NumField(); len(want.sheets()) != fields {
		t.Errorf("%d of a Set's %d fields are saved", len(want.sheets()), fields)
	}
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	const header = "Experiment,Source,Scenario,Nodes,System,Round,Loss,HMs,CPUPercent\n"
	for content, want := range map[string]string{
		"":                      "does not have the columns",
		"Experiment,Percent\n":  "does not have the columns",
		header + "a,real,b,5\n": "wrong number of fields",
		header + "a,real,b,5,stock,0,0,50,much\n": "line 2, CPUPercent",
	} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "costs.csv"), []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
		if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "costs.csv") {
			t.Errorf("%q gives %v, want the file and %q", content, err, want)
		}
	}
}
