package drain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

const (
	// A voter is asked again after askEvery, or after pause if the call has failed.
	// A proof that has failed is repeated after that pause too, since each costs a log entry.
	askEvery, pause = 20 * time.Millisecond, 100 * time.Millisecond
	// An answer is believed, and a voter may trail the leader, for slack and slackTrips of its round trips.
	slack, slackTrips = 100 * time.Millisecond, 2
	// A voter's disk may also be this many times as slow as the leader's.
	slowerDisk = 2
)

// A roll is what one call of Drain has heard from the voters. It belongs to that call's goroutine.
type roll struct {
	*Drainer
	ctx    context.Context
	voters []voter // all, by ID
	news   chan voter
	leader voter // of the latest term, or zero
}

// A voter is the latest news of one.
type voter struct {
	raft.Server
	place int // in the roll
	answer
	slack   time.Duration
	expires time.Time // zero unless the latest question was answered
	// Its last index in its first answer, in the latest that showed no backlog, and
	// in the latest that showed a shorter one than the answer before.
	first, idle, applying uint64
}

func (v voter) answers() bool { return time.Now().Before(v.expires) }

// callRoll is Drain for as long as the membership stays the same.
func (d *Drainer) callRoll(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.g.Work.Context(), cancel)()
	engine := d.g.View().Raft
	servers := engine.Servers()
	switch {
	case len(servers) == 0:
		return errors.New("this server knows no group")
	case raftfacts.HasVote(servers, d.g.ID()) && raftfacts.Voters(servers) <= 2:
		return errors.New("this server is the only voter, or a group of two voters needs both")
	}
	r := roll{Drainer: d, ctx: ctx, news: make(chan voter)}
	for place, s := range votersOf(servers) {
		v := voter{Server: s, place: place}
		r.voters = append(r.voters, v)
		if s.ID != d.g.ID() {
			d.g.Work.Go(func() { r.poll(v) })
		}
	}

	var failure string // of the last proof that was not cut short
	for {
		ready, missing := r.muster(pause, r.absence)
		if missing == "" {
			ready, missing = r.proveTwice()
			if ctx.Err() != nil {
				missing = cmp.Or(failure, missing, "the time was too short")
			}
			failure = missing
		}
		switch {
		case !slices.Equal(servers, engine.Servers()):
			return errNewMembers
		case missing != "" && ctx.Err() != nil:
			return fmt.Errorf("%s: %w", missing, ctx.Err())
		case missing != "":
			r.await(pause, func() bool { return false })
		case engine.State() != raft.Leader:
			return nil
		case d.office.Reign() == nil: // raft has won, and the reign has yet to begin
		default:
			to := d.heir(ready)
			select {
			case <-ctx.Done():
				return fmt.Errorf("the handover to %s has not ended: %w", to.ID, ctx.Err())
			case err := <-d.office.Reign().HandOver(to):
				// Another try would refuse writes again, so that is for the caller to decide.
				if err != nil && !raftfacts.TransferNotBegun(err) && engine.State() == raft.Leader {
					return fmt.Errorf("the handover has failed: %w", err)
				}
			}
		}
	}
}

// poll asks one voter again and again, so that a slow voter holds up no other. It has a goroutine of its own.
func (r *roll) poll(v voter) {
	for r.ctx.Err() == nil {
		began, wait := time.Now(), askEvery
		a, err := r.ask(v.Server, 0)
		if err == nil {
			v.note(a, time.Since(began))
		} else {
			v.expires, wait = time.Time{}, pause
		}
		select {
		case r.news <- v:
		case <-r.ctx.Done():
		}
		select {
		case <-time.After(wait):
		case <-r.ctx.Done():
		}
	}
}

func (v *voter) note(a answer, rtt time.Duration) {
	if !a.says(saysBacklog) {
		v.idle = a.Last
	}
	if a.queue < v.queue {
		v.applying = a.Last
	}
	v.answer, v.first, v.slack = a, cmp.Or(v.first, a.Last), slack+slackTrips*rtt
	v.expires = time.Now().Add(v.slack)
}

// await takes answers until done reports true, the limit has passed, or the call ends.
func (r *roll) await(limit time.Duration, done func() bool) {
	ctx, cancel := context.WithTimeout(r.ctx, limit)
	defer cancel()
	for {
		r.leader = r.latestLeader()
		if done() || ctx.Err() != nil {
			return
		}
		select {
		case v := <-r.news:
			r.voters[v.place] = v
		case <-ctx.Done():
		}
	}
}

func (r *roll) latestLeader() (leader voter) {
	if own := r.own(); own.says(saysLeads) {
		leader.ID, leader.answer = r.g.ID(), own
	}
	for _, v := range r.voters {
		if v.says(saysLeads) && v.answers() && v.Term > leader.Term {
			leader = v
		}
	}
	return leader
}

// muster waits for a leader and a quorum of other voters that have no fault. It returns those voters, or what is missing.
func (r *roll) muster(limit time.Duration, fault func(voter) string) (ready []raft.Server, missing string) {
	r.await(limit, func() bool {
		ready, missing = r.count(fault)
		return missing == ""
	})
	return ready, missing
}

func (r *roll) count(fault func(voter) string) (ready []raft.Server, missing string) {
	var faults []string
	for _, v := range r.voters {
		switch fault := fault(v); {
		case v.ID == r.g.ID():
		case fault == "":
			ready = append(ready, v.Server)
		default:
			faults = append(faults, string(v.ID)+" "+fault)
		}
	}
	switch quorum := len(r.voters)/2 + 1; {
	case r.leader.obliges() && r.leader.Group != r.own().Group:
		return nil, fmt.Sprintf("the leader %s knows other voters than this server does", r.leader.ID)
	case len(ready) < quorum:
		return nil, fmt.Sprintf("the group needs %d other voters, but %s", quorum, strings.Join(faults, ", and "))
	case r.leader.ID == "":
		return nil, "no leader answers"
	}
	return ready, ""
}

// absence says why a voter could not serve the leader, if it could not.
func (r *roll) absence(v voter) string {
	switch {
	case !v.answers():
		return "does not answer"
	case r.leader.ID != "" && v.Term != r.leader.Term:
		return "is not in the leader's term"
	case v.says(saysBound):
		return "is not yet free to vote"
	}
	return ""
}

// lag says how a voter falls short of an entry beyond the mark, if it does.
func (r *roll) lag(v voter, mark uint64) string {
	follows := v.ID != r.leader.ID
	vouchedFor := follows && v.place < len(r.leader.confirmed)
	// A load that holds up every state machine is no reason to wait, but one that has stopped is.
	loaded := r.leader.says(saysBacklog) && v.applying > mark
	switch {
	case v.Last <= max(mark, v.first): // its own log may have been longer than the leader's
		return "is behind the leader's log"
	case vouchedFor && r.leader.confirmed[v.place] <= mark:
		return "is not heard by the leader"
	case follows && v.idle <= mark && !loaded:
		return "is behind in applying its log"
	}
	return ""
}

// proveTwice makes a second proof if the leader can be asked for one. A state machine that hangs
// shows no backlog until the first entry is committed, which the voter learns with the second.
func (r *roll) proveTwice() (ready []raft.Server, missing string) {
	ready, missing = r.prove()
	if missing == "" && r.leader.obliges() {
		return r.prove()
	}
	return ready, missing
}

// prove waits for a quorum to store a new entry. Only that shows that their disks
// work and that the leader reaches them: an idle group would hide both faults.
func (r *roll) prove() (ready []raft.Server, missing string) {
	leader, began := r.leader, time.Now()
	if leader.ID == r.g.ID() {
		r.write()
	} else {
		r.g.Work.Go(func() { _, _ = r.ask(leader.Server, askWrite) }) // the logs show the outcome
	}
	written := func() bool { return r.leader.Last > leader.Last }
	r.await(r.g.View().Timeouts.Heartbeat, written)
	switch {
	case !written() && leader.obliges():
		return nil, fmt.Sprintf("the leader %s has not stored a new entry", leader.ID)
	case !written():
		return nil, fmt.Sprintf("only a write can show that the others keep up, and the leader %s, which runs stock raft or an earlier release, has taken none", leader.ID)
	}

	// A voter that stores the entry later than this would hold up commits.
	farthest := slices.MaxFunc(r.voters, func(a, b voter) int { return cmp.Compare(a.slack, b.slack) })
	ready, missing = r.muster(slowerDisk*time.Since(began)+farthest.slack, func(v voter) string { return cmp.Or(r.absence(v), r.lag(v, leader.Last)) })
	if !leader.obliges() && r.own().Last < leader.Last {
		missing = cmp.Or(missing, "this server is behind the leader's log, so it may not know all the voters")
	}
	return ready, missing
}
