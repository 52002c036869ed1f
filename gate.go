package dynatune

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

// An answerKind says what it would cost to tell raft that a request has failed.
type answerKind uint8

const (
	appendAnswer    answerKind = iota // it is sent again
	heartbeatAnswer                   // the term, if a VerifyLeader is waiting
	snapshotAnswer                    // too much
)

// gate holds a successful answer until a quorum of voters is under promise.
//
// Raft counts any such answer for every waiting VerifyLeader, even an old one or
// a non-voter's. Stock raft gets away with that because its lease ends before a
// successor can win; ours can win sooner.
//
// Holding must not cost raft's own lease. Before it would, the gate turns the
// success into a refusal, which raft takes as contact and as nothing more.
func (g *reign) gate(id raft.ServerID, kind answerKind, success *bool, abort <-chan struct{}) error {
	var limit <-chan time.Time
	for {
		g.mu.Lock()
		now, f := time.Now(), g.followers[id]
		if f != nil && limit == nil {
			f.offered = now
		}
		var refuseAt time.Time
		held := *success && !g.over && !g.open(now)
		if held {
			refuseAt = g.refuseAt(f, kind, now)
		}
		if !held || !refuseAt.IsZero() && !now.Before(refuseAt) {
			defer g.mu.Unlock()
			if f != nil {
				f.contact = now
			}
			if *success = *success && !held; !*success {
				return nil
			}
			return g.refusal
		}
		var reopened, refused <-chan time.Time
		if now.Before(g.shutUntil) {
			reopened = time.After(g.shutUntil.Sub(now))
		}
		if !refuseAt.IsZero() {
			refused = time.After(refuseAt.Sub(now))
		}
		if limit == nil {
			g.promises.Broadcast() // with this answer the others may make a quorum
		}
		promises := g.promises.Wait()
		g.mu.Unlock()

		if limit == nil {
			// Raft's lease ends a hold much sooner, unless refusals renew it.
			limit = time.After(2 * g.watcher.timeouts().heartbeat)
		}
		select {
		case <-promises:
		case <-reopened:
		case <-refused:
		case <-g.ctx.Done():
		case <-abort:
			return errClosed
		case <-limit:
			return errNoQuorum
		}
	}
}

func (g *reign) gateAppend(id raft.ServerID, resp *raft.AppendEntriesResponse, abort <-chan struct{}) error {
	granted := resp.Success
	err := g.gate(id, appendAnswer, &resp.Success, abort)
	resp.NoRetryBackoff = resp.NoRetryBackoff || granted && !resp.Success
	return err
}

// refuseAt returns when f's held answer must reach raft as a refusal, or zero for
// never: if stock raft would lose its lease too, or the gate has been shut for two.
func (g *reign) refuseAt(f *follower, kind answerKind, now time.Time) time.Time {
	lease, needed := g.t.cfg.Raft.LeaderLeaseTimeout, g.lease.Needed()
	if kind == snapshotAnswer || !slices.Contains(g.voters, f) {
		return time.Time{}
	}
	var contacts []time.Time
	for _, v := range g.voters {
		if now.Sub(v.offered) <= lease {
			contacts = append(contacts, v.contact)
		}
	}
	if len(contacts) < needed {
		return time.Time{}
	}
	slices.SortFunc(contacts, time.Time.Compare)
	margin := lease / 4
	if kind == heartbeatAnswer {
		margin = lease / 200
	}
	at := instant.Max(contacts[len(contacts)-needed], f.contact).Add(lease - margin)
	if at.Sub(g.heldUntil) > 2*lease {
		return time.Time{}
	}
	return at
}

// watchGate returns two channels, one of which receives when the gate may have shut.
func (g *reign) watchGate() (changed <-chan struct{}, lapsed <-chan time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch now := time.Now(); {
	case g.over && g.refusal == nil:
	case g.over || !g.open(now):
		lapsed = time.After(0)
	case now.Before(g.lease.Until()):
		lapsed = time.After(g.lease.Until().Sub(now))
	}
	return g.promises.Wait(), lapsed
}

func (g *reign) open(now time.Time) bool {
	if !g.guarded || g.lease.Needed() == 0 {
		g.heldUntil = now
		return true
	}
	if !g.lease.Holds(now) {
		return false
	}
	g.heldUntil = g.lease.Until()
	return !now.Before(g.shutUntil)
}

// beginTransfer is called before a TimeoutNow leaves. The votes that it causes
// bypass promises, so the lease is gone for good and the gate shuts for a time
// short enough that raft's lease survives a transfer that fails.
func (g *reign) beginTransfer() {
	election := g.watcher.timeouts().election
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.over {
		return
	}
	now := time.Now()
	g.transferEnd = now.Add(election)
	// Transfers in quick succession must not add up to a lost lease.
	if pause := g.t.cfg.Raft.LeaderLeaseTimeout / 4; now.Sub(g.shutUntil) > 2*pause {
		g.shutUntil = now.Add(pause)
		g.promises.Broadcast()
	}
	g.t.layer.Waive()
}

func (g *reign) transferFailed() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.shutUntil = instant.Min(g.shutUntil, time.Now())
	g.promises.Broadcast()
}
