package dynatune

import (
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/feed"
	"github.com/raftdynatune/raft-dynatune/internal/history"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/telemetry"
)

// An Event is something that this server has seen happen, and why. Package [event] has its fields, kinds and causes.
type Event = event.Event

// A journal records events. It has no timer: the control loop and the report loop call it.
type journal struct {
	self raft.ServerID
	feed *feed.Feed[Event]

	mu         sync.Mutex // comes before Transport.mu
	outages    *history.Outages
	conditions history.Conditions
	log        history.Log
}

func newJournal(cfg *Config, log hclog.Logger, done <-chan struct{}) *journal {
	conf := cfg.Raft
	panicked := func(report string) {
		log.Error("Config.OnEvent has panicked; further panics are only counted", "panic", report)
	}
	return &journal{
		self: conf.LocalID, feed: feed.New(cfg.OnEvent, panicked, done),
		outages: history.NewOutages(history.Config{
			Self: conf.LocalID, Lease: conf.LeaderLeaseTimeout, Election: conf.ElectionTimeout, Every: choreInterval,
		}, time.Now()),
	}
}

// record is called with the lock held.
func (j *journal) record(events ...Event) {
	for _, e := range events {
		e.Server = j.self
		j.feed.Put(j.log.Add(e))
	}
}

func (j *journal) events() []Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.log.Events()
}

// canvass makes a request for a vote or a pre-vote, and notes whether the voter answers.
func (j *journal) canvass(voter raft.ServerID, request func() error) error {
	j.mu.Lock()
	j.outages.Asked(voter, time.Now())
	j.mu.Unlock()
	err := request()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.outages.Answered(voter, err == nil)
	return err
}

// noteLeader runs on the control loop, which each change of leader or suspicion wakes. The layer
// follows the leader in every mode, and also while a hung disk keeps raft from doing so.
func (t *Transport) noteLeader() {
	j, hindsight, now := t.journal, t.layer.Hindsight(), time.Now()
	if t.work.Stopped() { // a leader's farewell at its shutdown is no outage of its own
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.record(j.outages.Look(now, hindsight, func() history.Office {
		s := t.current()
		support := s.reign.Support(now)
		return history.Office{
			Quorum: support.Quorum, Silent: support.Silent, Hung: support.Hung, Rebalanced: s.steward.Rebalanced(),
			Resigned: support.Resigned || !raftfacts.HasVote(s.servers, j.self),
		}
	})...)
}

func (t *Transport) noteVoters(s state, peers []heartbeat.PeerStatus, now time.Time) {
	j := t.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	j.record(j.outages.Count(now, peers, raftfacts.HasVote(s.servers, j.self))...)
}

func (t *Transport) noteConditions(s Status, streams []telemetry.Stream) {
	now := time.Now()
	sample := history.Sample{Term: s.Term, Allowances: s.Allowances, Unarmed: s.Reason, Paths: make([]history.Path, len(s.Peers))}
	for i, peer := range s.Peers {
		heard := streams[i].Heard
		if peer.ID == s.Leader {
			heard = t.current().raft.LastContact()
		}
		// A peer that has stopped shows as PathInner for HeartbeatTimeout, so that path counts only with a fresh answer.
		stale := peer.Path == PathInner && now.Sub(heard) >= telemetry.Every
		if sample.Paths[i].Peer = peer.ID; !stale && (s.State == raft.Leader || peer.ID == s.Leader) {
			sample.Paths[i].Way = string(peer.Path)
		}
	}
	j := t.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	j.record(j.conditions.Look(now, sample)...)
}

func (t *Transport) noteBackstop(engaged bool, term uint64, now time.Time) {
	e := Event{Time: now, Term: term, Kind: event.BackstopReleased}
	if engaged {
		e.Kind = event.BackstopEngaged
	}
	t.journal.mu.Lock()
	defer t.journal.mu.Unlock()
	t.journal.record(e)
}
