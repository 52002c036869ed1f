package detector

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

var update = flag.Bool("update", false, "rewrite the decisions in testdata/ with what the detector does")

// Each file in testdata/ is a story: events in, decisions out. testdata/README.md has the language.
func TestTranscripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no transcripts: %v", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			want, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			got := replay(t, string(want))
			if *update {
				if err := os.WriteFile(file, []byte(got), 0o644); err != nil {
					t.Fatal(err)
				}
			} else if got != string(want) {
				t.Errorf("the detector now decides:\n%s", got)
			}
		})
	}
}

// replay returns the transcript with the decisions that the detector makes now.
func replay(t *testing.T, transcript string) string {
	var out strings.Builder
	var f *follower
	for line := range strings.Lines(transcript) {
		if strings.HasPrefix(line, "  >") {
			continue
		}
		out.WriteString(line)
		words := strings.Fields(line)
		if len(words) == 0 || words[0] == "#" {
			continue
		}
		args := arguments{t, words[1:]}
		if words[0] == "start" {
			f = newFollower(t, args)
			continue
		}
		f.do(words[0], args)
		for _, decision := range f.decisions {
			fmt.Fprintf(&out, "  > %s\n", decision)
		}
		f.decisions = nil
	}
	return out.String()
}

// arguments are the words after a command: flags, and name=value pairs.
type arguments struct {
	*testing.T
	words []string
}

func (a arguments) value(name string) (string, bool) {
	for _, word := range a.words {
		if key, value, _ := strings.Cut(word, "="); key == name {
			return value, true
		}
	}
	return "", false
}

func (a arguments) has(name string) bool {
	_, ok := a.value(name)
	return ok
}

func (a arguments) duration(name string, otherwise time.Duration) time.Duration {
	text, ok := a.value(name)
	if !ok {
		return otherwise
	}
	d, err := time.ParseDuration(text)
	if err != nil {
		a.Fatal(err)
	}
	return d
}

func (a arguments) count(name string, otherwise int) int {
	text, ok := a.value(name)
	if !ok {
		return otherwise
	}
	n, err := strconv.Atoi(text)
	if err != nil {
		a.Fatal(err)
	}
	return n
}
