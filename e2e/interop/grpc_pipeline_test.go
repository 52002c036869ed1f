package interop

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// slowPipeline stands in for raft-grpc-transport's, which can panic if it is
// closed during a send. Raft makes both calls from one goroutine.
type slowPipeline struct {
	t       *testing.T
	sending atomic.Bool
	closes  atomic.Int32
}

func (p *slowPipeline) AppendEntries(*raft.AppendEntriesRequest, *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	p.sending.Store(true)
	defer p.sending.Store(false)
	time.Sleep(time.Second)
	return nil, raft.ErrPipelineShutdown
}

func (*slowPipeline) Consumer() <-chan raft.AppendFuture { return nil }

func (p *slowPipeline) Close() error {
	if p.closes.Add(1); p.sending.Load() {
		p.t.Error("the pipeline was closed during a send")
	}
	return nil
}

type slowTransport struct {
	raft.Transport
	pipeline *slowPipeline
}

func (s slowTransport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return s.pipeline, nil
}

func TestGRPCPipelineCallsNeverOverlap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conf := raft.DefaultConfig()
		conf.LocalID, conf.Logger = "a", hclog.NewNullLogger()
		_, inmem := raft.NewInmemTransport("")
		inner := &slowPipeline{t: t}
		plugin, err := dynatune.NewTransport(slowTransport{inmem, inner}, dynatune.Config{Raft: conf, InsecureNoKeys: true})
		check(t, err)
		pipeline, err := plugin.AppendEntriesPipeline("b", "b")
		check(t, err)

		time.AfterFunc(time.Second/2, func() { _ = plugin.Close() }) // The plugin gives the pipeline up.
		_, _ = pipeline.AppendEntries(&raft.AppendEntriesRequest{}, &raft.AppendEntriesResponse{})
		check(t, pipeline.Close())
		time.Sleep(time.Second) // the send that was left behind ends
		synctest.Wait()
		if closes := inner.closes.Load(); closes != 1 {
			t.Errorf("the pipeline was closed %d times", closes)
		}
	})
}
