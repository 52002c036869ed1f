// Package contract checks, in every simulation, that the plugin keeps its contract with raft. A
// [Monitor] stands between each raft and its transport, and shares no code with the library.
//
//  1. Every request that a raft receives was sent by the raft that it names, with the same term,
//     entries and positions.
//  2. Every success that a raft receives was given, to that request, by the raft that it asked.
//
// Each exception is marked below with its name in the list in docs/guarantees.md.
package contract

import (
	"fmt"
	"slices"
	"sync"

	"github.com/hashicorp/raft"
)

// maxBreaches keeps the report of a fault that repeats short.
const maxBreaches = 10

// A Monitor watches all the rafts of one simulation. The zero value is ready.
type Monitor struct {
	mu       sync.Mutex
	records  records
	leaders  map[office]*raft.Raft
	breaches []string
}

// An office is a term that a server has won.
type office struct {
	id   raft.ServerID
	term uint64
}

// Breaches returns the first breaches of the contract.
func (m *Monitor) Breaches() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.breaches)
}

func (m *Monitor) breach(format string, args ...any) {
	if len(m.breaches) < maxBreaches {
		m.breaches = append(m.breaches, "breach of the contract: "+fmt.Sprintf(format, args...))
	}
}

func (m *Monitor) won(o office, r *raft.Raft) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.leaders == nil {
		m.leaders = make(map[office]*raft.Raft)
	}
	m.leaders[o] = r
}

func (m *Monitor) sent(req request, commit uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.records.add(req, commit)
}

// received checks the first rule.
func (m *Monitor) received(by raft.ServerID, req request, commit uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	record, leader := m.records.find(req), m.leaders[office{req.from, req.term}]
	switch {
	case record != nil && commit <= record.commit: // also "a lowered commit index"
	case leader != nil && req.isHeartbeat() && commit == 0: // "a heartbeat that stands in"
	case leader != nil && req.isNoticeOf(commit) && commit <= leader.CommitIndex(): // "a notice of a commit"
	case req.from == by && (req.kind == timeoutNow || req.isSummons()): // "TimeoutNow and the summons"
	case req.isInquiry() && commit == 0: // "a question of no effect"
	default:
		m.breach("%s received %v with commit index %d, which was never sent", by, req, commit)
	}
}

func (m *Monitor) granted(by raft.ServerID, req request) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if record := m.records.find(req); record != nil && !slices.Contains(record.granted, by) {
		record.granted = append(record.granted, by)
	}
}

// succeeded checks the second rule.
func (m *Monitor) succeeded(s *Side, asked raft.ServerID, req request, sentOn bool) {
	m.mu.Lock()
	var granted []raft.ServerID
	if record := m.records.find(req); record != nil {
		granted = slices.Clone(record.granted)
	}
	m.mu.Unlock()
	switch {
	case slices.Contains(granted, asked):
	case req.isHeartbeat(): // "a heartbeat that stands in"
	case req.kind == preVote && !s.PreVote: // "a pre-vote that the inner transport cannot send"
	case len(granted) > 0 && (req.kind == snapshot || !sentOn || !s.On()): // "another server at the address"
	default:
		m.mu.Lock()
		defer m.mu.Unlock()
		m.breach("%s was told that %s had accepted %v, but only %v had", s.ID, asked, req, granted)
	}
}
