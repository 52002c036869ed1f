package fence

import (
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// A meddler gives one server the wrong advice that nobody has asked for.
type meddler struct {
	*mood
	g *guard.Guard
	// everyone has the servers that are no members too.
	everyone []raft.Server
}

func (m meddler) meddle() {
	layer := m.g.Layer
	for _, each := range []struct {
		kind mistake
		make func()
	}{
		{falseHeard, func() { layer.Heard(m.someone(), m.term()) }},
		{falseFollow, func() { layer.Follow(m.someone(), m.term()) }},
		{falseLead, func() { layer.Lead(m.term(), nil) }},
		{falseTerm, func() { layer.Advance(m.term()) }},
		{falsePromise, func() { layer.Promise(m.someone(), m.term()) }},
		{falsePeers, m.setPeers},
		{falseServers, func() { (*adviserOf(m.g)).SetServers(m.servers()) }},
		{falseTimeout, func() { layer.SetTimeout(pick(m.mood, 20*ms, 200*ms, time.Second, 30*time.Second)) }},
		{layerHushed, func() { layer.Hush(m.coin()) }},
		{layerReset, layer.Reset},
		{layerResigned, func() { layer.Resign(m.coin()) }},
		{layerWaived, layer.Waive},
		{ended, m.end},
		{stood, func() { m.stand(m.claim()) }},
	} {
		if m.errs(each.kind) {
			each.make()
		}
	}
}

// recant tells the truth again about what would otherwise stay wrong.
func (m meddler) recant() {
	v := m.g.View()
	(*adviserOf(m.g)).SetServers(v.Servers)
	m.g.Layer.SetTimeout(v.Timeouts.Heartbeat)
	m.g.Layer.Hush(false)
}

func (m meddler) someone() string { return string(pick(m.mood, m.everyone...).ID) }

// term returns one near raft's.
func (m meddler) term() uint64 {
	term := m.g.View().Raft.CurrentTerm()
	return pick(m.mood, term-1, term, term, term+1, term+3)
}

// claim also returns what a count that has gone below zero would.
func (m meddler) claim() uint64 {
	return pick(m.mood, m.term(), m.term(), m.term(), m.term(), 0, math.MaxUint64-uint64(m.intN(2)))
}

func (m meddler) stand(from uint64) {
	if m.g.Stand(func() (uint64, bool) { return from, true }, guard.Patience{Limit: time.After(100 * ms)}) {
		m.count(candidacies, 1)
	}
}

func (m meddler) end() {
	if t := m.g.View().Term; t != nil {
		t.End(pick(m.mood, nil, errAdvised), m.coin())
	}
}

// servers returns a membership with servers left out, and with wrong votes and addresses.
func (m meddler) servers() (servers []raft.Server) {
	for _, s := range m.everyone {
		s.Suffrage = pick(m.mood, raft.Voter, raft.Nonvoter)
		s.Address = pick(m.mood, s.Address, s.Address, pick(m.mood, m.everyone...).Address)
		if m.intN(4) > 0 {
			servers = append(servers, s)
		}
	}
	return servers
}

func (m meddler) setPeers() {
	var peers []heartbeat.Peer
	for _, s := range m.servers() {
		peers = append(peers, heartbeat.Peer{ID: string(s.ID), Addr: string(s.Address), NonVoter: s.Suffrage != raft.Voter})
	}
	if err := m.g.Layer.SetPeers(peers); err != nil {
		panic(err)
	}
}
