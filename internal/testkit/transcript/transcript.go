// Package transcript checks stories of events, and of the decisions that follow from them.
package transcript

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the decisions in the transcripts")

// decisionMark begins a line that the code under test has written.
const decisionMark = "  > "

// A Player takes one line of a story, and returns the decisions that follow from it.
type Player func(command, rest string) (decisions []string)

// Check plays each file in testdata/ to a new player, and compares the decisions with those in the file.
func Check(t *testing.T, newPlayer func(*testing.T) Player) {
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
			got := replay(string(want), newPlayer(t))
			if *update {
				err = os.WriteFile(file, []byte(got), 0o644)
			} else if got != string(want) {
				t.Errorf("the decisions are now:\n%s", got)
			}
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}

func replay(story string, play Player) string {
	var out strings.Builder
	for line := range strings.Lines(story) {
		if strings.HasPrefix(line, decisionMark) {
			continue
		}
		out.WriteString(line)
		command, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		if command == "" || command == "#" {
			continue
		}
		for _, decision := range play(command, rest) {
			fmt.Fprintln(&out, decisionMark+decision)
		}
	}
	return out.String()
}
