package observe

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// Canvass makes a request for a vote or a pre-vote, and notes whether the voter answers. A refusal
// is an answer too. Only these requests show a voter's absence in every mode, and that of a stock server.
func (j *Journal) Canvass(voter raft.ServerID, request func() error) error {
	j.mu.Lock()
	o := j.outage
	if o != nil && o.unanswered[voter].IsZero() {
		o.unanswered[voter] = time.Now()
	}
	j.mu.Unlock()

	err := request()
	if o != nil && err == nil {
		j.mu.Lock()
		defer j.mu.Unlock()
		delete(o.unanswered, voter)
	}
	return err
}

// Count is called several times a second with the other members, and announces the loss of a quorum.
func (j *Journal) Count(now time.Time, peers []heartbeat.PeerStatus) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.outage == nil || j.outage.missing != nil {
		return
	}
	var missing []raft.ServerID
	voters := 1 // only a voter asks for votes
	for _, peer := range peers {
		if peer.NonVoter {
			continue
		}
		voters++
		asked, waiting := j.outage.unanswered[raft.ServerID(peer.ID)]
		overdue := waiting && now.Sub(asked) >= j.conf.LeaderLeaseTimeout
		if overdue && !peer.Reachable { // a slow disk delays a vote, but no datagram
			missing = append(missing, raft.ServerID(peer.ID))
		}
	}
	if voters-len(missing) <= voters/2 {
		j.outage.missing = missing
		j.announce(now)
	}
}
