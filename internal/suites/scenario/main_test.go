package scenario

import (
	"runtime/debug"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const ms = time.Millisecond

type (
	Sim     = harness.Sim
	node    = simcluster.Node
	options = simcluster.Options
)

func TestMain(m *testing.M) {
	// Each raft connection allocates half a megabyte, and the tests open many.
	debug.SetGCPercent(800)
	harness.SampleUnderRace(8) // all would take six minutes
	goleak.VerifyTestMain(m)
}
