package detector

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/transcript"
)

// Each file in testdata/ is a story: events in, decisions out. testdata/README.md has the language.
func TestTranscripts(t *testing.T) {
	transcript.Check(t, func(t *testing.T) transcript.Player {
		var f *follower
		return func(command, rest string) []string {
			args := arguments{t, strings.Fields(rest)}
			if command == "start" {
				f = newFollower(t, args)
				return nil
			}
			f.do(command, args)
			decisions := f.decisions
			f.decisions = nil
			return decisions
		}
	})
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
