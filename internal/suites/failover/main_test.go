package failover

import (
	"runtime/debug"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const ms = time.Millisecond

type (
	node    = simcluster.Node
	options = simcluster.Options
)

func TestMain(m *testing.M) {
	// Each raft connection allocates half a megabyte, and the tests open many.
	debug.SetGCPercent(800)
	goleak.VerifyTestMain(m)
}
