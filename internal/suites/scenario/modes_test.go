package scenario

import (
	"fmt"
	"testing"
	"time"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

func TestServerThatIsNotOnDelaysNothing(t *testing.T) {
	timed := func(f func()) time.Duration {
		began := time.Now()
		f()
		return time.Since(began)
	}
	write := func(size int) func(*Sim) time.Duration {
		return func(s *Sim) time.Duration {
			quickest := time.Hour // a write may queue behind one of raft's idle appends
			for range 3 {
				quickest = min(quickest, timed(func() { s.Must(s.Incumbent.Write("k", string(make([]byte, size)), time.Minute)) }))
				time.Sleep(time.Second)
			}
			return quickest
		}
	}
	for name, c := range map[string]struct {
		rtt     time.Duration
		measure func(*Sim) time.Duration
	}{
		"a small write":               {100 * ms, write(10)},
		"a large write":               {100 * ms, write(200 << 10)},
		"a write that fills the link": {100 * ms, write(300 << 10)},
		"a transfer": {100 * ms, func(s *Sim) time.Duration {
			quickest := time.Hour // the first few find no open connections
			for range 6 {
				s.Incumbent.Raft().LeadershipTransfer()
				_, took := s.Successor()
				quickest = min(quickest, took)
				s.Resettle()
			}
			return quickest
		}},
		"a read that needs a follower which was long away": {ms, func(s *Sim) time.Duration {
			back, other := s.Followers()[0], s.Followers()[1]
			read := func() {
				if s.Plugin() {
					s.Must(s.Incumbent.Watcher().ReadBarrier(s.Context()))
				} else {
					s.Must(s.Incumbent.Raft().VerifyLeader().Error())
				}
			}
			back.Kill()
			for range 100 {
				read()
				time.Sleep(time.Second)
			}
			back.Restart()
			time.Sleep(time.Second)
			other.Kill()
			return timed(read)
		}},
	} {
		for _, mode := range []dynatune.Mode{dynatune.ModeObserve, dynatune.ModeOff} {
			t.Run(fmt.Sprint(name, ", mode ", mode), func(t *testing.T) {
				t.Parallel()
				plugin, stock := harness.Versus(t, 4, options{RTT: c.rtt, Plugin: inMode(mode)}, c.measure)
				// A call may or may not find an open connection.
				if plugin.Min() > stock.Max()+ms || plugin.Max() > stock.Max()+c.rtt+ms {
					t.Fail()
				}
			})
		}
	}
}
