package simcluster

import (
	"sync"

	"github.com/hashicorp/raft"
)

// stockTransport changes nothing but can close its pipelines. Stock raft stops
// reading one at its first failed answer; a send that is waiting for room then
// blocks for ever, and so does Shutdown.
type stockTransport struct {
	*raft.NetworkTransport

	mu        sync.Mutex
	pipelines []raft.AppendPipeline
}

func (s *stockTransport) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	pipeline, err := s.NetworkTransport.AppendEntriesPipeline(id, target)
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.pipelines = append(s.pipelines, pipeline)
	}
	return pipeline, err
}

// Unwedge closes the pipelines of a stock node, which then opens new ones.
func (n *Node) Unwedge() { n.latest().stock.closePipelines() }

func (s *stockTransport) closePipelines() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, pipeline := range s.pipelines {
		_ = pipeline.Close()
	}
}
