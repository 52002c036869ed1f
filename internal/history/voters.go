package history

import (
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// A voter is what the server knows of another's presence. The layer shows that sooner, but
// only requests for votes show it in every mode, and of a stock server.
type voter struct {
	greeted          bool      // the layer heard it while there was a leader
	asked            time.Time // the oldest request that it has not answered, or zero
	answered, failed bool      // how the latest request ended
}

// voters has an entry for each of the other voters.
type voters map[raft.ServerID]voter

func (vs voters) forgetCalls() {
	for id, v := range vs {
		vs[id] = voter{greeted: v.greeted}
	}
}

func (v voter) missing(reachable bool, patience time.Duration, now time.Time) bool {
	if !v.asked.IsZero() && now.Sub(v.asked) >= patience {
		return v.failed || !reachable
	}
	return v.greeted && !reachable && !v.answered
}

// Asked notes that a voter has been sent a request for a vote or a pre-vote.
func (o *Outages) Asked(id raft.ServerID, now time.Time) {
	if v, known := o.voters[id]; known && v.asked.IsZero() {
		v.asked = now
		o.voters[id] = v
	}
}

// Answered notes the end of such a request. A refusal is an answer too.
func (o *Outages) Answered(id raft.ServerID, ok bool) {
	if v, known := o.voters[id]; known {
		if v.answered, v.failed = ok, !ok; ok {
			v.asked = time.Time{}
		}
		o.voters[id] = v
	}
}

// Count is called several times a second with the other members, and announces the loss of a quorum.
// votes says that this server is a voter. No other is in touch with all voters.
func (o *Outages) Count(now time.Time, peers []heartbeat.PeerStatus, votes bool) []event.Event {
	maps.DeleteFunc(o.voters, func(id raft.ServerID, _ voter) bool {
		return !slices.ContainsFunc(peers, func(p heartbeat.PeerStatus) bool { return p.ID == string(id) && !p.NonVoter })
	})
	var missing []raft.ServerID
	for _, p := range peers {
		if p.NonVoter {
			continue
		}
		id := raft.ServerID(p.ID)
		v := o.voters[id]
		if o.outage == nil {
			v = voter{greeted: p.Reachable}
		} else if v.missing(p.Reachable, o.cfg.Lease, now) {
			missing = append(missing, id)
		}
		o.voters[id] = v
	}
	all := len(o.voters) + 1
	if !votes || all-len(missing) > all/2 || o.outage.missing != nil || now.Sub(o.outage.noticed) < lasting {
		return nil
	}
	o.outage.missing = missing
	return o.announce(now)
}
