//go:build unix

package consullike

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// releasedDir describes the last release.
const releasedDir = root + "/released"

// buildCurrent builds a sample from the working tree.
func buildCurrent(t *testing.T, sample string) string {
	t.Helper()
	if sample == "consul-like" {
		return binary
	}
	return buildFrom(t, root, sample)
}

// buildReleased builds a sample from the released commit.
func buildReleased(t *testing.T, sample string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(releasedDir, "commit"))
	check(t, err)
	commit, source := strings.TrimSpace(string(text)), t.TempDir()
	archive := filepath.Join(source, "source.tar")
	if out, err := exec.Command("git", "-C", root, "archive", "-o", archive, commit).CombinedOutput(); err != nil {
		t.Fatalf("cannot read the released commit %s; if this clone is shallow, run git fetch --unshallow: %v\n%s", commit, err, out)
	}
	if out, err := exec.Command("tar", "-x", "-f", archive, "-C", source).CombinedOutput(); err != nil {
		t.Fatalf("tar: %v\n%s", err, out)
	}
	return buildFrom(t, source, sample)
}

func buildFrom(t *testing.T, module, sample string) string {
	t.Helper()
	program := filepath.Join(t.TempDir(), sample)
	check(t, compile(module, sample, program))
	return program
}
