package observe

import (
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/raft"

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

// Canvass makes a request for a vote or a pre-vote, and notes whether the voter answers. A refusal is an answer too.
func (j *Journal) Canvass(id raft.ServerID, request func() error) error {
	j.asked(id, time.Now())
	err := request()
	j.answered(id, err == nil)
	return err
}

func (j *Journal) asked(id raft.ServerID, now time.Time) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if v, known := j.voters[id]; known && v.asked.IsZero() {
		v.asked = now
		j.voters[id] = v
	}
}

func (j *Journal) answered(id raft.ServerID, ok bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if v, known := j.voters[id]; known {
		if v.answered, v.failed = ok, !ok; ok {
			v.asked = time.Time{}
		}
		j.voters[id] = v
	}
}

// Count is called several times a second with the other members, and announces the loss of a quorum.
// votes says that this server is a voter. No other is in touch with all voters.
func (j *Journal) Count(now time.Time, peers []heartbeat.PeerStatus, votes bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	maps.DeleteFunc(j.voters, func(id raft.ServerID, _ voter) bool {
		return !slices.ContainsFunc(peers, func(p heartbeat.PeerStatus) bool { return p.ID == string(id) && !p.NonVoter })
	})
	var missing []raft.ServerID
	for _, p := range peers {
		if p.NonVoter {
			continue
		}
		id := raft.ServerID(p.ID)
		v := j.voters[id]
		if j.outage == nil {
			v = voter{greeted: p.Reachable}
		} else if v.missing(p.Reachable, j.conf.LeaderLeaseTimeout, now) {
			missing = append(missing, id)
		}
		j.voters[id] = v
	}
	all := len(j.voters) + 1
	if !votes || all-len(missing) > all/2 || j.outage.missing != nil || now.Sub(j.outage.noticed) < lasting {
		return
	}
	j.outage.missing = missing
	for _, e := range j.announce(now) {
		j.add(e)
	}
}
