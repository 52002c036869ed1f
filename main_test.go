package dynatune_test

import (
	"runtime/debug"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/realhost"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const ms = time.Millisecond

type (
	node    = simcluster.Node
	options = simcluster.Options
)

var check = realhost.Check

func TestMain(m *testing.M) {
	// Each raft connection allocates half a megabyte, and the tests open many.
	debug.SetGCPercent(800)
	goleak.VerifyTestMain(m)
}

func exampleAddr() string {
	addr, err := demo.FreeAddr()
	if err != nil {
		panic(err)
	}
	return addr
}
