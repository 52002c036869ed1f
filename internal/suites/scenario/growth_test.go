package scenario

import (
	"flag"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

var growth = flag.Int("growth", 12, "the number of elections, and of joins and removals, over which nothing may grow")

// A footprint is the goroutines, and the live heap by the code that allocated it.
type footprint struct{ goroutines, plugin, raft, raftLog, harness int }

// account returns the part of f that is charged for an allocation, or nil. It goes by the
// innermost caller that is not a library's, so it sees through the standard library.
func (f *footprint) account(stack []uintptr) *int {
	const module = "github.com/raftdynatune/raft-dynatune"
	frames := runtime.CallersFrames(stack)
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		has := func(prefix string) bool { return strings.HasPrefix(frame.Function, prefix) }
		switch {
		case has(module + "/internal/testkit/sim"), has(module + "/internal/testkit/harness"), has(module + "/internal/suites/scenario"):
			return &f.harness
		case has(module):
			return &f.plugin
		case has("github.com/hashicorp/raft.(*Inmem"):
			return &f.raftLog
		case has("github.com/hashicorp/raft."):
			return &f.raft
		}
	}
	return nil
}

// weigh settles the cluster and compacts the logs, and then takes the footprint.
func weigh(s *Sim) footprint {
	s.Incumbent, s.IncumbentTerm = s.Settle(time.Second), s.Term()
	s.Must(s.Incumbent.Write("key", "value", time.Minute))
	// Calls that an election has cut off, and their connections, last until they time out.
	time.Sleep(25 * time.Second)
	for _, n := range s.Nodes {
		s.Must(n.Raft().Snapshot().Error())
	}
	// Pools empty over two collections, and the profile lags by one.
	for range 3 {
		runtime.GC()
	}
	f := footprint{goroutines: runtime.NumGoroutine()}
	var records []runtime.MemProfileRecord
	n, ok := 0, false
	for !ok {
		records = make([]runtime.MemProfileRecord, n+100)
		n, ok = runtime.MemProfile(records, false)
	}
	for _, record := range records[:n] {
		if account := f.account(record.Stack()); account != nil {
			*account += int(record.InUseBytes())
		}
	}
	return f
}

// depose cuts the leader off until it is replaced. A restart would discard any leak.
func depose(s *Sim, _ int) {
	s.Net.Isolate(s.Incumbent.Host, simnet.Both)
	s.Successor()
	s.Net.HealAll()
	s.Incumbent, s.IncumbentTerm = s.Settle(500*ms), s.Term()
}

// visit adds a server with a new ID and address, and removes it again.
func visit(s *Sim, i int) {
	if i%20 == 19 { // or each guest would replay a longer log
		s.Must(s.Incumbent.Write("key", "value", time.Minute))
		s.Must(s.Incumbent.Raft().Snapshot().Error())
	}
	guest := s.Add()
	guest.ID = raft.ServerID(fmt.Sprint("guest", i))
	guest.Move(fmt.Sprintf("10.1.%d.%d", i/250, 1+i%250))
	guest.Start()
	add := s.Incumbent.Raft().AddVoter
	if i%4 == 3 {
		add = s.Incumbent.Raft().AddNonvoter
	}
	s.Must(add(guest.ID, guest.Addr, 0, 0).Error())
	s.Eventually(time.Minute, "the guest is heard on UDP", func() bool { return harness.View(s.Incumbent, guest).Path == dynatune.PathUDP })
	time.Sleep(300 * ms)
	s.Must(s.Incumbent.Raft().RemoveServer(guest.ID, 0, 0).Error())
	guest.Stop()
	guest.Host.Kill()
	s.Nodes = s.Without(guest)
	// Raft's transport keeps its pooled connections to a departed address for ever.
	for _, n := range s.Nodes {
		n.Transport().CloseStreams()
	}
}

// It is not parallel, since it weighs the whole process.
func TestNothingGrows(t *testing.T) {
	harness.NeedsFullRun(t)
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	opts := options{
		Raft: func(_ *node, conf *raft.Config) { conf.TrailingLogs = 8 },
		Plugin: func(n *node, cfg *dynatune.Config) {
			keyless(n, cfg)             // so that there are agreed keys to forget
			cfg.Tuning.Floor = 400 * ms // fewer heartbeats, since recording each allocation is slow
			cfg.Raft.Logger = hclog.NewNullLogger()
		},
	}
	for name, cycle := range map[string]func(*Sim, int){"elections": depose, "joins and removals": visit} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, opts, func(s *Sim) {
				const warmup = 2
				for i := range warmup {
					cycle(s, i)
				}
				before := weigh(s)
				for i := range *growth {
					cycle(s, warmup+i)
				}
				after := weigh(s)
				s.Logf("from %+v to %+v after %d", before, after, *growth)
				if before.plugin == 0 {
					s.Error("the profile charges nothing to the plugin")
				}
				// The slack does not depend on the count. Each pooled connection
				// brings a goroutine and half a megabyte, and their number varies.
				const connections = 6
				if after.goroutines > before.goroutines+connections {
					s.Error("the goroutines have grown")
				}
				if after.raft > before.raft+connections<<19 {
					s.Error("raft's heap has grown")
				}
				if after.plugin > before.plugin+16<<10 {
					s.Error("the plugin's heap has grown")
				}
			})
		})
	}
}
