package dynatune

import (
	"runtime/debug"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

func TestOnlyAnUntestedRaftIsWarnedOf(t *testing.T) {
	var log logbuf.Buffer
	for _, version := range []string{"v1.7.3", "v1.9.0"} {
		info := &debug.BuildInfo{Deps: []*debug.Module{{Path: "github.com/hashicorp/raft", Version: version}}}
		warnOfUntestedRaft(hclog.New(&hclog.LoggerOptions{Output: &log}), info)
	}
	if lines := log.Lines(); len(lines) != 1 || !strings.Contains(lines[0], "raft v1.9.0") {
		t.Errorf("logged %q", lines)
	}
}
