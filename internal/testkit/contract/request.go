package contract

import (
	"fmt"
	"hash/maphash"
	"math"
	"time"

	"github.com/hashicorp/raft"
)

type kind string

const (
	appendEntries kind = "an append"
	vote          kind = "a vote request"
	preVote       kind = "a pre-vote request"
	snapshot      kind = "a snapshot"
	timeoutNow    kind = "a TimeoutNow"
)

// A request is what must reach a raft unchanged. It leaves out the sender's address and the
// transfer flag, for the exceptions "the candidate's name" and "the transfer flag".
type request struct {
	kind kind
	from raft.ServerID
	term uint64
	// index and logTerm are the entry before an append, or the last of a candidate or a snapshot.
	index, logTerm uint64
	// size and digest stand for an append's entries, or for a snapshot's length and configuration.
	size   int64
	digest uint64
}

func (r request) String() string {
	return fmt.Sprintf("%s from %s in term %d (at entry %d of term %d, size %d)", r.kind, r.from, r.term, r.index, r.logTerm, r.size)
}

func (r request) isHeartbeat() bool {
	return r == request{kind: appendEntries, from: r.from, term: r.term}
}

func (r request) isNoticeOf(commit uint64) bool {
	return r == request{kind: appendEntries, from: r.from, term: r.term, index: commit, logTerm: r.term}
}

func (r request) isInquiry() bool {
	return r.term <= 1 && r == request{kind: appendEntries, term: r.term, index: math.MaxUint64}
}

func (r request) isSummons() bool { return r == request{kind: vote, from: r.from, term: r.term} }

// describe returns the request in a command, and the commit index that goes with it.
func describe(command raft.WithRPCHeader) (r request, commit uint64) {
	from := raft.ServerID(command.GetRPCHeader().ID)
	switch c := command.(type) {
	case *raft.AppendEntriesRequest:
		return request{appendEntries, from, c.Term, c.PrevLogEntry, c.PrevLogTerm, int64(len(c.Entries)), digest(c.Entries)}, c.LeaderCommitIndex
	case *raft.RequestVoteRequest:
		return request{kind: vote, from: from, term: c.Term, index: c.LastLogIndex, logTerm: c.LastLogTerm}, 0
	case *raft.RequestPreVoteRequest:
		return request{kind: preVote, from: from, term: c.Term, index: c.LastLogIndex, logTerm: c.LastLogTerm}, 0
	case *raft.InstallSnapshotRequest:
		members := digest([]*raft.Log{{Index: c.ConfigurationIndex, Data: c.Configuration}})
		return request{snapshot, from, c.Term, c.LastLogIndex, c.LastLogTerm, c.Size, members}, 0
	case *raft.TimeoutNowRequest:
		return request{kind: timeoutNow, from: from}, 0
	}
	panic(fmt.Sprintf("contract: raft has no request of type %T", command))
}

var seed = maphash.MakeSeed()

func digest(entries []*raft.Log) (sum uint64) {
	for _, e := range entries {
		sum = maphash.Comparable(seed, [...]uint64{sum, e.Index, e.Term, uint64(e.Type), maphash.Bytes(seed, e.Data), maphash.Bytes(seed, e.Extensions)})
	}
	return sum
}

// isSuccess reports whether an answer lets its receiver count on the server that gave it.
func isSuccess(resp raft.RPCResponse) bool {
	switch r := resp.Response.(type) {
	case *raft.AppendEntriesResponse:
		return resp.Error == nil && r.Success
	case *raft.RequestVoteResponse:
		return resp.Error == nil && r.Granted
	case *raft.RequestPreVoteResponse:
		return resp.Error == nil && r.Granted
	case *raft.InstallSnapshotResponse:
		return resp.Error == nil && r.Success
	}
	return false
}

// remembered is how long a request is known at least. No simulation delays one for longer.
const remembered = 10 * time.Minute

// A record is what has become of a request that was sent.
type record struct {
	commit  uint64 // the highest that it was sent with
	granted []raft.ServerID
}

// records forgets a generation at a time, so that a long simulation does not grow.
type records struct {
	newer, older map[request]*record
	since        time.Time
}

func (rs *records) find(req request) *record {
	if r := rs.newer[req]; r != nil {
		return r
	}
	return rs.older[req]
}

func (rs *records) add(req request, commit uint64) {
	r := rs.find(req)
	if r == nil {
		r = new(record)
	}
	if time.Since(rs.since) > remembered {
		*rs = records{newer: make(map[request]*record), older: rs.newer, since: time.Now()}
	}
	r.commit = max(r.commit, commit)
	rs.newer[req] = r
}
