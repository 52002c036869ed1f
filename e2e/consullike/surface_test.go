//go:build unix

package consullike

import (
	"flag"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

var record = flag.Bool("record", false, "rewrite the lists of flags and metrics in released/, from the latest release")

// A surface is a set of things that users depend on, each as a line of text.
type surface map[string]bool

func readSurface(t *testing.T, file string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(releasedDir, file))
	check(t, err)
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

func (s surface) write(t *testing.T, file string) {
	t.Helper()
	text := strings.Join(slices.Sorted(maps.Keys(s)), "\n") + "\n"
	check(t, os.WriteFile(filepath.Join(releasedDir, file), []byte(text), 0o644))
}

func (s surface) lacks(lines []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return s[line] })
}

// keeps fails if a line of the file is gone. With -record it then rewrites the file,
// but only if nothing is gone, so that the file covers every release.
func (s surface) keeps(t *testing.T, file string) {
	t.Helper()
	for _, line := range s.lacks(readSurface(t, file)) {
		t.Errorf("lost since the release: %q", line)
	}
	if *record && !t.Failed() {
		s.write(t, file)
	}
}

// buildSubject builds the sample whose surface is to be found.
func buildSubject(t *testing.T, sample string) string {
	t.Helper()
	if *record {
		all := releases(t)
		return all[len(all)-1].build(t, sample)
	}
	return buildCurrent(t, sample)
}

func TestReleasedFlags(t *testing.T) {
	t.Parallel()
	commandLine, flagLine := regexp.MustCompile(`(?m)^  (\w[\w-]*)  `), regexp.MustCompile(`(?m)^  (-\S+)( \S)?`)
	found := surface{}
	for _, sample := range []string{"consul-like", "multipaxos"} {
		program := buildSubject(t, sample)
		help := func(args ...string) string {
			p := runProgram(t, program, nil, append(args, "-h")...)
			if code := p.wait(); code != 0 {
				t.Errorf("%s %q -h: exit code %d", sample, args, code)
			}
			return p.Output()
		}
		for _, command := range commandLine.FindAllStringSubmatch(help(), -1) {
			name := sample + " " + command[1]
			found[name] = true
			for _, m := range flagLine.FindAllStringSubmatch(help(command[1]), -1) {
				line := name + " " + m[1]
				if m[2] != "" { // A switch and a flag with a value cannot replace each other.
					line += " VALUE"
				}
				found[line] = true
			}
		}
	}
	found.keeps(t, "flags.txt")
}

func TestReleasedMetrics(t *testing.T) {
	t.Parallel()
	const file = "metrics.txt"
	c := cluster{newAgent(t, "n1", ""), newAgent(t, "n2", "")}
	c[0].program = buildSubject(t, "consul-like")
	c[1].program = c[0].program
	leader, _ := c.start().settle()

	// The JSON lags by up to 10 s. A recording cannot know when it has seen all.
	found := surface{}
	for end := time.Now().Add(patience); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		found.addJSON(leader)
		found.addPrometheus(leader)
		if !*record && len(found.lacks(readSurface(t, file))) == 0 {
			break
		}
	}
	found.keeps(t, file)
}

// addJSON adds the names as the plugin emits them, with their dots.
func (s surface) addJSON(a *agent) {
	info, err := a.Agent().Metrics()
	check(a.t, err)
	for _, g := range info.Gauges {
		s.addSeries("json gauge", g.Name, g.Labels)
	}
	for _, c := range info.Counters {
		s.addSeries("json counter", c.Name, c.Labels)
	}
}

func (s surface) addPrometheus(a *agent) {
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(a.do("GET", "/v1/agent/metrics?format=prometheus", "").body))
	check(a.t, err)
	for name, family := range families {
		for _, metric := range family.GetMetric() {
			labels := map[string]string{}
			for _, label := range metric.GetLabel() {
				labels[label.GetName()] = label.GetValue()
			}
			s.addSeries("prometheus "+strings.ToLower(family.GetType().String()), name, labels)
		}
	}
}

func (s surface) addSeries(kind, name string, labels map[string]string) {
	if !strings.Contains(name, "dynatune") {
		return // Raft's own are not this project's to keep.
	}
	line := kind + " " + name
	for _, label := range slices.Sorted(maps.Keys(labels)) {
		line += " " + label
		if label != "peer_id" { // Its values are the user's.
			line += "=" + labels[label]
		}
	}
	s[line] = true
}
