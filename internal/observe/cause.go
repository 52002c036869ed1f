package observe

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/handover"
	"github.com/raftdynatune/raft-dynatune/internal/instant"
	"github.com/raftdynatune/raft-dynatune/internal/office"
)

// What a server hears within this time of waking may have waited in its sockets, and is no sign of a live leader.
const staleAfterWaking = 250 * time.Millisecond

// A verdict says why a server is without a leader, since when, and for how much of that time it did not run.
type verdict struct {
	cause   event.Cause
	since   time.Time
	stalled time.Duration
	reason  string // why it has handed over
}

type span struct{ began, ended time.Time }

func (s span) length() time.Duration { return s.ended.Sub(s.began) }

func causeOf(l heartbeat.Lapse) event.Cause {
	switch {
	case l.Cause == heartbeat.CauseRefused:
		return event.Crash
	case l.Cause == heartbeat.CausePaused:
		return event.Pause
	case l.Untuned:
		return event.Timer
	}
	return event.Silence
}

// transferred reports whether a transfer of the last tenure was under way at a time. Raft gives one up after ElectionTimeout.
func (j *Journal) transferred(began, at time.Time) bool {
	return began.After(j.tenure.since) && at.Sub(began) <= j.conf.ElectionTimeout
}

// whyLost explains the loss of another server as leader. The first case that applies counts.
func (j *Journal) whyLost(h heartbeat.Hindsight) verdict {
	lapse := h.Lapse
	// The leader was never heard after the lapse, or too late to keep its term.
	lapsed := !lapse.Began.Before(j.tenure.since) && (lapse.Began.Equal(h.Contact) || h.Contact.Sub(lapse.Ended) < aftermath)
	transfer := j.transferred(h.Transfer, h.Contact)
	v := verdict{cause: event.Unknown, since: h.Contact}
	switch {
	case lapsed && (lapse.Suspected || !transfer && !h.HandedOver):
		v.cause, v.since = causeOf(lapse), lapse.Began
	case transfer:
		v.cause = event.Transfer
	case h.CutOff:
		v.cause = event.Quorum
	case h.HandedOver:
		v.cause = event.Resignation
	}
	return j.discount(v)
}

// discount replaces a follower's verdict if it has itself just stalled, and so seen nothing,
// for long enough to cost the leader its quorum.
func (j *Journal) discount(v verdict) verdict {
	stall := j.outage.stall
	if v.since.Sub(stall.ended) > staleAfterWaking || stall.length() < j.conf.LeaderLeaseTimeout {
		return v
	}
	return verdict{cause: event.Unknown, since: instant.Min(v.since, stall.began), stalled: stall.length()}
}

// whyDeposed explains why this server has ceased to lead. The first case that applies counts.
func (j *Journal) whyDeposed(h heartbeat.Hindsight, held office.Support) verdict {
	now, stall := j.outage.noticed, j.outage.stall
	// With the plugin off, a leader's layer has no timer by which to notice a stall.
	if now.Sub(j.looked) > gapOfAStall && stall.ended.Before(j.looked) {
		stall = span{j.looked, now}
	}
	paused := verdict{cause: event.Pause, since: stall.began, stalled: stall.length()}
	stalled := stall.ended.After(j.tenure.since) && now.Sub(stall.ended) < aftermath
	unheard := now.Sub(held.Quorum)
	cutOff := unheard > j.conf.LeaderLeaseTimeout/2
	transfer := j.transferred(h.Transfer, now)
	ruled, waiting := transfer && j.transferred(held.Decided, h.Transfer), held.Decided.Add(-held.Verdict.Waited)
	switch {
	case cutOff && stalled && stall.length() > unheard/2:
		return paused
	case ruled && held.Verdict.Act == handover.Rebalance:
		return verdict{cause: event.Rebalance, since: waiting}
	case ruled && held.Verdict.Act == handover.Transfer:
		return verdict{cause: event.Transfer, since: waiting, reason: held.Verdict.Reason}
	case transfer:
		return verdict{cause: event.Transfer, since: h.Transfer}
	case cutOff:
		return verdict{cause: event.Quorum, since: held.Quorum}
	case held.Verdict.Act == handover.Resign:
		return verdict{cause: event.Resignation, since: waiting, reason: held.Verdict.Reason}
	case held.Resigned:
		return verdict{cause: event.Resignation, since: now}
	case stalled:
		return paused
	}
	return verdict{cause: event.Unknown, since: held.Quorum}
}
