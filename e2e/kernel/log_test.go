//go:build linux

package kernel

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var logDir = flag.String("logs", "", "keep the agents' logs under this `directory`")

// newLog returns the file for an agent's output. A test that fails shows its end.
func newLog(t *testing.T, name string) *os.File {
	dir := t.TempDir()
	if *logDir != "" {
		dir = filepath.Join(*logDir, t.Name())
		check(t, os.MkdirAll(dir, 0o755))
	}
	log, err := os.Create(filepath.Join(dir, name+".log"))
	check(t, err)
	t.Cleanup(func() {
		log.Close()
		if t.Failed() {
			text, err := os.ReadFile(log.Name())
			check(t, err)
			lines := strings.SplitAfter(string(text), "\n")
			t.Logf("the log of %s ends:\n%s", name, strings.Join(lines[max(0, len(lines)-30):], ""))
		}
	})
	return log
}
