package scenario

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
)

// Raft's reader of a pipeline can wait for the main loop, while a slow write holds
// that up. The answer that it takes next counts for every waiting VerifyLeader.
// The test plays that reader.
func TestWaitingAnswerLapsesWithTheGate(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		meanwhile func(*Sim)
		want      bool
	}{
		"nothing happens": {func(*Sim) { time.Sleep(time.Second) }, true},
		"a successor wins": {func(s *Sim) {
			s.Split(s.Incumbent)
			s.Successor()
		}, false},
		"a transfer begins": {func(s *Sim) {
			heir := s.Heir()
			go s.Incumbent.Transport().TimeoutNow(heir.ID, heir.Addr, &raft.TimeoutNowRequest{}, new(raft.TimeoutNowResponse)) //nolint:errcheck // raft refuses its version
			time.Sleep(ms / 10)
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, options{}, func(s *Sim) {
				pipeline := openPipeline(s)
				defer pipeline.Close()
				header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(s.Incumbent.ID), Addr: []byte(s.Incumbent.Addr)}
				_, err := pipeline.AppendEntries(&raft.AppendEntriesRequest{RPCHeader: header, Term: s.IncumbentTerm, LeaderCommitIndex: 1}, new(raft.AppendEntriesResponse))
				s.Must(err)
				time.Sleep(10 * ms)
				tc.meanwhile(s)
				offered := false
				select {
				case answer := <-pipeline.Consumer():
					offered = answer.Response().Success
				case <-time.After(ms / 10):
				}
				if offered != tc.want {
					s.Errorf("a success is on offer: %v, want %v", offered, tc.want)
				}
			})
		})
	}
}

// Raft logs a failed send with the follower's address, which its main loop changes
// just after it has sent off a configuration (hashicorp/raft#681). The test plays
// the sender.
func TestFailedSendOfAConfigurationWaitsForTheMainLoop(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		entry      raft.LogType
		busy, want time.Duration
	}{
		"free loop":                   {raft.LogConfiguration, 0, 0},
		"busy loop":                   {raft.LogConfiguration, 100 * ms, 100 * ms},
		"hung loop":                   {raft.LogConfiguration, 2 * time.Second, raft.DefaultConfig().LeaderLeaseTimeout},
		"busy loop, no configuration": {raft.LogCommand, 100 * ms, 0},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Simulate(t, options{}, func(s *Sim) {
				pipeline := openPipeline(s)
				defer pipeline.Close()
				// Raft refuses its version, which breaks the pipeline.
				_, err := pipeline.AppendEntries(&raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: -1}}, new(raft.AppendEntriesResponse))
				s.Must(err)
				time.Sleep(10 * ms)

				s.Incumbent.Disk.Hang()
				s.Incumbent.Raft().Barrier(0)
				time.AfterFunc(tc.busy, s.Incumbent.Disk.Repair)
				synctest.Wait()
				start := time.Now()
				_, err = pipeline.AppendEntries(&raft.AppendEntriesRequest{Term: s.IncumbentTerm, Entries: []*raft.Log{{Index: 1, Type: tc.entry}}}, new(raft.AppendEntriesResponse))
				if took := time.Since(start); !errors.Is(err, raft.ErrPipelineShutdown) || took != tc.want {
					s.Errorf("the send returned %v after %v, want a failure after %v", err, took, tc.want)
				}
			})
		})
	}
}

// openPipeline opens one of the test's own from the leader to a follower.
func openPipeline(s *Sim) raft.AppendPipeline {
	f := s.Follower()
	pipeline, err := s.Incumbent.Impersonate(s.Incumbent.Transport()).AppendEntriesPipeline(f.ID, f.Addr)
	s.Must(err)
	return pipeline
}
