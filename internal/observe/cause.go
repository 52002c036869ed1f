package observe

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// What a server hears within this time of waking may have waited in its sockets, and is no sign of a live leader.
const staleAfterWaking = 250 * time.Millisecond

// A verdict says why a server is without a leader, since when, and for how much of that time it did not run.
type verdict struct {
	cause   event.Cause
	since   time.Time
	stalled time.Duration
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
	l := h.Lapse
	lapsed := !l.Began.Before(j.tenure.since)
	final, transfer := lapsed && l.Began.Equal(h.Contact), j.transferred(h.Transfer, h.Contact)
	v := verdict{cause: event.Unknown, since: h.Contact}
	switch {
	case final && (l.Suspected || !transfer):
		v.cause = causeOf(l)
	case transfer:
		v.cause = event.Transfer
	case lapsed && h.Contact.Sub(l.Ended) < aftermath && (l.Suspected || !h.HandedOver): // it came back too late
		v.cause, v.since = causeOf(l), l.Began
	case h.CutOff:
		v.cause = event.Quorum
	case h.HandedOver:
		v.cause = event.Resignation
	}
	// A group that could have done without this server would have had a leader by the time that it woke.
	awaited := h.CutOff || h.Leader == string(j.conf.LocalID) || h.Leader != "" && h.Elected && lapsed && l.Suspected
	return j.discount(v, awaited)
}

// discount corrects a follower's verdict for a stall of its own, in which it saw nothing.
// awaited says that the group was still without a leader afterwards.
func (j *Journal) discount(v verdict, awaited bool) verdict {
	s := j.outage.stall
	long := s.length() >= j.conf.LeaderLeaseTimeout // enough to cost the leader its quorum
	if v.since.Sub(s.ended) > staleAfterWaking || !long && v.cause != event.Unknown {
		return v
	}
	if v.stalled = s.length(); s.began.Before(v.since) {
		v.since = s.began
	}
	switch {
	case !long || v.cause == event.Transfer:
	case awaited:
		v.cause = event.Quorum
	default:
		v.cause = event.Unknown
	}
	return v
}

// whyDeposed explains why this server has ceased to lead. The first case that applies counts.
func (j *Journal) whyDeposed(h heartbeat.Hindsight, held Office) verdict {
	now, s := j.outage.noticed, j.outage.stall
	paused := verdict{event.Pause, s.began, s.length()}
	unheard, stalled := now.Sub(held.Quorum), s.ended.After(j.tenure.since) && now.Sub(s.ended) < aftermath
	cutOff, transfer := unheard > j.conf.LeaderLeaseTimeout/2, j.transferred(h.Transfer, now)
	switch {
	case cutOff && stalled && s.length() > unheard/2:
		return paused
	case transfer && j.transferred(held.Rebalanced, h.Transfer):
		return verdict{cause: event.Rebalance, since: held.Rebalanced}
	case transfer:
		return verdict{cause: event.Transfer, since: h.Transfer}
	case cutOff:
		return verdict{cause: event.Quorum, since: held.Quorum}
	case held.Resigned:
		return verdict{cause: event.Resignation, since: now.Add(-held.Hung)}
	case stalled:
		return paused
	}
	return verdict{cause: event.Unknown, since: held.Quorum}
}
