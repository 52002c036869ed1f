package leader

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// mainLoopExit is the time that raft's main loop gets to notice a shutdown.
const mainLoopExit = time.Millisecond

// maxHoldTimeouts bounds an answer's hold at the gate, in HeartbeatTimeouts. Raft's lease
// ends a hold much sooner, unless refusals renew the lease.
const maxHoldTimeouts = 2

// AppendEntries carries one of raft's requests of this term, and its answer.
func (g *Reign) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if raftfacts.IsHeartbeat(req) {
		err := g.heartbeat(id, target, req, resp)
		if err == nil {
			err = g.release(id, heartbeatAnswer, resp, nil)
		}
		// Raft would log the failure as an error. Raft logs no refusal, once its main loop has ended.
		if errors.Is(err, raftfacts.ErrClosed) && g.cfg.ShutDown() {
			time.Sleep(mainLoopExit)
			*resp, err = raft.AppendEntriesResponse{Term: req.Term}, nil
		}
		return err
	}
	if err := g.sending(id, req); err != nil {
		return err
	}
	if err := g.cfg.Calls.Append(g.ctx.Done(), raft.Server{ID: id, Address: target}, req, resp); err != nil {
		return err
	}
	return g.appended(id, req, resp, nil)
}

// InstallSnapshot carries one of raft's snapshots of this term, and its answer.
func (g *Reign) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	g.load(req.Size)
	if req.Size >= filling {
		data = &bulk{data, g}
	}
	_ = g.owe(id, nil) // if the reign is over, release withholds the answer
	if err := g.cfg.Calls.InstallSnapshot(g.ctx.Done(), raft.Server{ID: id, Address: target}, req, resp, data); err != nil {
		return err
	}
	g.answered(id, resp.Term, resp.Success, func(f *follower) { f.snapshot = req.LastLogIndex })
	return g.release(id, snapshotAnswer, &raft.AppendEntriesResponse{Success: resp.Success}, nil)
}

// sending notes an append to a follower, and returns an error if the append must not be sent.
func (g *Reign) sending(id raft.ServerID, req *raft.AppendEntriesRequest) error {
	g.load(raftfacts.Size(req))
	return g.owe(id, req)
}

// owe notes an append, or with nil a snapshot.
func (g *Reign) owe(id raft.ServerID, req *raft.AppendEntriesRequest) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if req != nil {
		g.reconfigured.Store(max(g.reconfigured.Load(), raftfacts.LastReconfiguration(req)))
	}
	if f := g.followers[id]; f != nil {
		f.appendSent = time.Now()
		g.call()
		g.timeOwnWrite(req, f.appendSent)
		f.flow.send(req, f.appendSent)
		f.progress.send(req, f.appendSent)
		if f.owedSince.IsZero() {
			f.owedSince = f.appendSent
		}
	}
	return g.refusal
}

// answered notes an answer on the inner transport, and has note update what is known of the follower's log.
func (g *Reign) answered(id raft.ServerID, term uint64, success bool, note func(*follower)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.overtaken = g.overtaken || term > g.Term()
	if f := g.followers[id]; f != nil {
		if f.innerHeard = time.Now(); success {
			f.owedSince = time.Time{}
		}
		note(f)
		f.news.Broadcast()
	}
}

// timeOwnWrite tells the layer what an append shows of the leader's own disk. The lock is held.
func (g *Reign) timeOwnWrite(req *raft.AppendEntriesRequest, now time.Time) {
	if !g.cfg.Weighs || req == nil {
		return
	}
	if took, timed := g.writes.send(req, now); timed {
		g.cfg.Layer.NoteWrite(string(g.request.ID), took)
	}
}

// appended returns once the answer to an append may reach raft.
func (g *Reign) appended(id raft.ServerID, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse, abort <-chan struct{}) error {
	if err := g.checkSender(id, resp.RPCHeader); err != nil {
		return err
	}
	kind := appendAnswer
	g.answered(id, resp.Term, resp.Success, func(f *follower) {
		if f.stored = (raftfacts.Position{}); resp.Success {
			f.stored = raftfacts.End(req)
		}
		kind = f.kindOf(req)
		f.progress.answer(req, resp)
		if took, timed := f.flow.answer(req, resp, f.distance.value(), f.innerHeard); timed && g.cfg.Weighs {
			g.cfg.Layer.NoteWrite(string(id), took)
		}
	})
	// Raft announces no promotion or demotion, but cannot commit one without
	// coming through here.
	if raftfacts.CarriesConfiguration(req) {
		g.cfg.Refresh()
	}
	return g.release(id, kind, resp, abort)
}

// kindOf says what a refusal of req would cost. Raft follows one with a request that starts an entry
// earlier. A follower whose log begins at a snapshot lacks that entry, and raft would walk back through its whole log.
func (f *follower) kindOf(req *raft.AppendEntriesRequest) answerKind {
	if f.snapshot > 0 && req.PrevLogEntry <= f.snapshot+1 {
		return snapshotAnswer
	}
	return appendAnswer
}

// checkSender leaves a stranger's answers to raft until the plugin is switched on.
func (g *Reign) checkSender(asked raft.ServerID, answer raft.RPCHeader) error {
	err := raftfacts.CheckSender(asked, answer)
	if err == nil {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.gate.guarded {
		return nil
	}
	return err
}

// release holds an answer at the gate, which may make the answer a refusal.
func (g *Reign) release(id raft.ServerID, kind answerKind, resp *raft.AppendEntriesResponse, abort <-chan struct{}) error {
	var limit <-chan time.Time
	for {
		g.mu.Lock()
		now := time.Now()
		if limit == nil {
			g.gate.offered(string(id), now)
		}
		hold := g.judge(id, kind, resp, now)
		if hold.IsZero() {
			defer g.mu.Unlock()
			if !resp.Success {
				return nil
			}
			return g.refusal
		}
		if limit == nil {
			g.gateNews.Broadcast() // with this answer, those held before it may make a quorum
		}
		news := g.gateNews.Wait()
		g.mu.Unlock()

		if limit == nil {
			limit = time.After(maxHoldTimeouts * g.cfg.Timeouts().Heartbeat)
		}
		select {
		case <-news:
		case <-time.After(hold.Sub(now)):
		case <-g.ctx.Done():
		case <-abort:
			return raftfacts.ErrClosed
		case <-limit:
			return errNoQuorum
		}
	}
}

// judge returns when to ask again, or zero if the answer goes to raft now. It may have
// made the answer a refusal. The lock is held.
func (g *Reign) judge(id raft.ServerID, kind answerKind, resp *raft.AppendEntriesResponse, now time.Time) time.Time {
	if !resp.Success || g.over || g.gate.advance(now) {
		g.gate.passed(string(id), now)
		return time.Time{}
	}
	again := now.Add(untilWoken)
	if now.Before(g.gate.shutUntil) {
		again = g.gate.shutUntil
	}
	// A refusal through the pipeline renews raft's lease too, and cannot cost the term.
	if at, ok := g.gate.refuseAt(string(id), appendAnswer, now); ok && kind == heartbeatAnswer && now.Before(at) {
		again = instant.Min(again, at)
	} else if ok && kind == heartbeatAnswer {
		select {
		case g.followers[id].refuse <- struct{}{}:
			g.gate.passed(string(id), now)
		default:
		}
	}
	at, ok := g.gate.refuseAt(string(id), kind, now)
	switch {
	case !ok:
		return again
	case now.Before(at):
		return instant.Min(again, at)
	}
	raftfacts.Refuse(resp)
	g.gate.passed(string(id), now)
	return time.Time{}
}

// refusals returns the channel on which a follower's pipeline is asked for a refusal.
func (g *Reign) refusals(id raft.ServerID) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.followers[id]; f != nil {
		return f.refuse
	}
	return nil
}

// watchGate advances the gate, and returns two channels, one of which receives when the
// gate may have shut.
func (g *Reign) watchGate() (changed <-chan struct{}, lapsed <-chan time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch now := time.Now(); {
	case g.over && g.refusal == nil:
	case g.over || !g.gate.advance(now):
		lapsed = time.After(0)
	case now.Before(g.gate.heldUntil):
		lapsed = time.After(g.gate.heldUntil.Sub(now))
	}
	return g.gateNews.Wait(), lapsed
}
