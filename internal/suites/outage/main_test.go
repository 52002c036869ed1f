package outage

import (
	"runtime/debug"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	// Each raft connection allocates half a megabyte, and the tests open many.
	debug.SetGCPercent(800)
	goleak.VerifyTestMain(m)
}
