package dynatune

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/succession"
)

const (
	// An offer to stand is withdrawn after this long, and thought over.
	offerTimeout = 25 * time.Millisecond
	// A peer's restart leaves a dead connection in each slot of the pool.
	voteAttempts = 6
)

// The successor makes this node stand for election when its turn has come.
type successor struct {
	t *Transport
	// These are the control loop's alone.
	machine     succession.Machine
	backoff     succession.Backoff
	rivalStands bool // another voter has stood during this suspicion

	mu      sync.Mutex
	sought  uint64 // the term that it last stood for
	count   uint64
	canvass canvass
}

// A canvass is this node's latest round of vote requests, however it began.
type canvass struct {
	term uint64
	end  time.Time // of its hope: when raft would start afresh, or it was refused
}

// step stands if it is time to, and else returns when it may be, or zero.
func (s *successor) step(w *Watcher) time.Time {
	t := s.t
	suspicion := t.layer.Suspicion()
	if suspicion.Leader != "" {
		s.backoff.Note(suspicion.Term, suspicion.Suspected, time.Now(), t.cfg.Raft.LeaderLeaseTimeout)
	}
	if !suspicion.Suspected {
		s.machine.Reset()
		s.rivalStands = false
		return time.Time{}
	}
	view := succession.View{Term: suspicion.Term, Quorum: suspicion.Quorum, Live: suspicion.Live, Turn: suspicion.Turn}
	view.Wait = s.backoff.Wait(w.timeouts().heartbeat)
	view.Self = succession.Voter{ID: string(t.cfg.Raft.LocalID), Rank: suspicion.Rank, Role: s.role(suspicion), Log: s.logEnd(w.raft, suspicion)}
	for _, report := range suspicion.Reports {
		role, log := succession.ParseTestimony(report.Payload)
		s.rivalStands = s.rivalStands || role == succession.Standing && report.Term == suspicion.Term
		if report.Term < suspicion.Term {
			role = min(role, succession.Votes) // the term that it would stand for is taken
		}
		view.Others = append(view.Others, succession.Voter{ID: report.From, Rank: report.Rank, Role: role, Log: log})
	}
	now := time.Now()
	at, ok := s.machine.Step(now, view)
	if !ok || at.After(now) {
		return at
	}
	if !t.inbox.tryTurn() {
		return now.Add(time.Millisecond)
	}
	// The election gets the configured time, which a slow disk may need.
	w.restoreConfigured()
	stood := s.offer(suspicion.Term)
	t.inbox.endTurn()
	if stood {
		t.log.Info("standing for election, since a quorum has lost the leader", "leader", suspicion.Leader, "term", suspicion.Term+1)
	}
	return time.Now()
}

// offer hands raft a TimeoutNow, if its main loop takes one before anything
// changes. Raft would act on it in any term and state, so it is never queued.
// The caller holds the inbox's turn.
func (s *successor) offer(term uint64) bool {
	t := s.t
	if now := t.layer.Suspicion(); !now.Suspected || now.Term != term || s.role(now) != succession.Ready {
		return false
	}
	// Noted first: a report of a candidate that is not standing would call out the next in line.
	before := s.seek(term + 1)
	answer := make(chan raft.RPCResponse, 1)
	select {
	case t.inbox.mainLoop <- raft.RPC{Command: t.inbox.ownTimeoutNow(), RespChan: answer}:
		s.mu.Lock()
		s.count++
		s.mu.Unlock()
		return t.inbox.await(answer).Error == nil
	case <-t.layer.Changed():
	case <-t.changed:
	case <-time.After(offerTimeout):
	case <-t.ctx.Done():
	}
	s.seek(before)
	return false
}

func (s *successor) seek(term uint64) (before uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before, s.sought = s.sought, term
	return before
}

func (s *successor) role(suspicion heartbeat.Suspicion) succession.Role {
	t := s.t
	cur := t.current()
	if cur.mode != ModeOn || t.cfg.DisableSuccession || t.ctx.Err() != nil || !t.inbox.intake.mayStand(cur.raft, t.cfg.Raft.LocalID) {
		return succession.Abstains
	}
	if g := cur.reign; g != nil && g.term == suspicion.Term {
		if g.canVote() {
			return succession.Votes
		}
		return succession.Abstains
	}
	// Read in the reverse of the order in which standing changes them.
	term, state := cur.raft.CurrentTerm(), cur.raft.State()
	s.mu.Lock()
	sought, canvass := s.sought, s.canvass
	s.mu.Unlock()
	switch {
	case state == raft.Candidate && sought > suspicion.Term:
		return succession.Standing
	case state == raft.Candidate && canvass.term == suspicion.Term && time.Now().Before(canvass.end):
		return succession.Canvassing
	case state == raft.Follower && term == suspicion.Term && !t.inbox.electing():
		return succession.Ready
	default:
		return succession.Votes
	}
}

// testimony is this node's part of its suspicion reports.
func (s *successor) testimony() []byte {
	r := s.t.current().raft
	if r == nil {
		return nil
	}
	suspicion := s.t.layer.Suspicion()
	return succession.Testimony(s.role(suspicion), s.logEnd(r, suspicion))
}

func (s *successor) successions() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.count
}

func (s *successor) logEnd(r *raft.Raft, suspicion heartbeat.Suspicion) succession.Position {
	intake := &s.t.inbox.intake
	if suspicion.Suspected && suspicion.Resigned {
		intake.seal(suspicion.Term, s.t.cfg.Raft.HeartbeatTimeout)
	}
	return intake.logEnd(r)
}

// requestVote asks one voter, however the election began.
func (s *successor) requestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	t := s.t
	s.noteCanvass(args.Term, false)
	t.layer.Advance(args.Term)
	// Raft flags the votes after any TimeoutNow. A successor has no leader's
	// blessing, so each voter must decide for itself that the leader is lost.
	req := *args
	req.LeadershipTransfer = args.LeadershipTransfer && t.inbox.transferring()

	began := time.Now()
	err := t.inner.RequestVote(id, target, &req, resp)
	for range voteAttempts - 1 {
		cur := t.current()
		if err == nil || cur.mode != ModeOn || cur.raft.State() != raft.Candidate || time.Since(began) > t.cfg.Raft.HeartbeatTimeout {
			break
		}
		err = t.inner.RequestVote(id, target, &req, resp)
	}
	if err == nil && t.current().mode == ModeOn {
		err = checkSender(id, resp.RPCHeader)
	}
	if err != nil {
		return err
	}
	if !resp.Granted {
		s.noteCanvass(args.Term, true)
		return nil
	}
	return t.layer.AwaitElection(t.ctx, args.Term, req.LeadershipTransfer)
}

func (s *successor) noteCanvass(term uint64, refused bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if term > s.canvass.term {
		s.canvass = canvass{term, time.Now().Add(2 * s.t.cfg.Raft.ElectionTimeout)}
	}
	if refused && term == s.canvass.term {
		s.canvass.end = time.Time{}
	}
}
