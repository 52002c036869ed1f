package loopback

import (
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/realhost"
)

const ms = time.Millisecond

var check = realhost.Check

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }
