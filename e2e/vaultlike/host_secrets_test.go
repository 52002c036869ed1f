//go:build unix

package vaultlike

import (
	"encoding/json"
	"errors"
	"io"
	"sync"

	"github.com/hashicorp/raft"
)

// secrets is the state machine.
type secrets struct {
	mu     sync.Mutex
	values map[string]string
}

func (s *secrets) get(key string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.values[key]
}

func (s *secrets) Apply(entry *raft.Log) any {
	var req request
	if err := json.Unmarshal(entry.Data, &req); err != nil {
		panic(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.values == nil {
		s.values = map[string]string{}
	}
	s.values[req.Key] = req.Value
	return nil
}

func (*secrets) Snapshot() (raft.FSMSnapshot, error) { return nil, errors.ErrUnsupported }
func (*secrets) Restore(io.ReadCloser) error         { return errors.ErrUnsupported }
