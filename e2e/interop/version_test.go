package interop

import (
	"os/exec"
	"strings"
	"testing"
)

// A dependency of this module could raise raft's version without a word, and
// the tests would then be about another raft than the one that users get.
func TestRaftIsTheLibrarysVersion(t *testing.T) {
	version := func(module string) string {
		list := exec.Command("go", "list", "-m", "-f", "{{.Version}}", "github.com/hashicorp/raft")
		list.Dir = module
		out, err := list.Output()
		check(t, err)
		return strings.TrimSpace(string(out))
	}
	if ours, librarys := version(".."), version("../.."); ours != librarys {
		t.Errorf("these tests use raft %s, and the library %s", ours, librarys)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
