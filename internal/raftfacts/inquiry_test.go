package raftfacts

import (
	"testing"

	"github.com/hashicorp/raft"
)

func TestInquiryGivesTermAndLastIndexAndLeavesNoTrace(t *testing.T) {
	follow(t, func(r *rig) {
		r.must(r.extend(3, 0).Error)
		_, leader := r.raft.LeaderWithID()
		term, last, contact, logged := r.raft.CurrentTerm(), r.raft.LastIndex(), r.raft.LastContact(), r.log.String()
		for past := range uint64(2) {
			req := Inquiry(raft.ProtocolVersionMax, past)
			answer := r.call(req)
			r.must(answer.Error)
			if resp := answer.Response.(*raft.AppendEntriesResponse); IsHeartbeat(req) || resp.Success || len(resp.ID) == 0 || resp.Term != term || resp.LastLog != last {
				r.Errorf("term %d: got %+v, want a signed refusal with term %d and index %d", past, resp, term, last)
			}
		}
		if _, now := r.raft.LeaderWithID(); now != leader || r.raft.CurrentTerm() != term || r.raft.LastContact() != contact || r.log.String() != logged {
			r.Errorf("an inquiry has had an effect: the leader is %q, and the log %q", now, r.log.String())
		}
	})
}
