//go:build unix

package consullike

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// releasedDir describes the releases.
const releasedDir = root + "/released"

// A release is the hash of a released commit.
type release string

const (
	firstRelease  release = "97ddc29822e559261bdc05561faf8a420dd388b5"
	secondRelease release = "b9c3d012fce8bb3aba222281e699922df391665f"
)

func (r release) agreesOnKeys() bool { return r != firstRelease }

// asksPeers reports whether the release has the messages of Drain and of a follower's ReadBarrier.
func (r release) asksPeers() bool { return r != firstRelease && r != secondRelease }

// releases returns every release, oldest first.
func releases(t *testing.T) (all []release) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(releasedDir, "commits"))
	check(t, err)
	for commit := range strings.FieldsSeq(string(text)) {
		all = append(all, release(commit))
	}
	return all
}

// buildCurrent builds a sample from the working tree.
func buildCurrent(t *testing.T, sample string) string {
	t.Helper()
	if sample == "consul-like" {
		return binary
	}
	return buildFrom(t, root, sample)
}

// build builds a sample from the released commit.
func (r release) build(t *testing.T, sample string) string {
	t.Helper()
	commit, source := string(r), t.TempDir()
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
