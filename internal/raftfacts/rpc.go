package raftfacts

import (
	"reflect"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// Speaks is the test that raft's main loop applies to a request's version first.
func Speaks(own, v raft.ProtocolVersion) bool {
	return v >= max(raft.ProtocolVersionMin, own-1) && v <= raft.ProtocolVersionMax
}

// IsHeartbeat is the test by which raft's NetworkTransport picks the fast path.
func IsHeartbeat(req *raft.AppendEntriesRequest) bool {
	return req.Term != 0 && (req.Addr != nil || req.Leader != nil) && //nolint:staticcheck // old peers set only Leader
		req.PrevLogEntry == 0 && req.PrevLogTerm == 0 && len(req.Entries) == 0 && req.LeaderCommitIndex == 0
}

// Heartbeat returns the request that raft itself sends as one.
func Heartbeat(header raft.RPCHeader, term uint64) *raft.AppendEntriesRequest {
	return &raft.AppendEntriesRequest{RPCHeader: header, Term: term, Leader: header.Addr} //nolint:staticcheck // raft sets it too
}

// PackHeader returns what a datagram must carry for a follower to rebuild raft's
// heartbeat: the protocol version in one byte, then the leader's encoded address.
// It returns nil if that is over limit.
func PackHeader(header raft.RPCHeader, limit int) []byte {
	if len(header.Addr) >= limit {
		return nil
	}
	return append([]byte{byte(header.ProtocolVersion)}, header.Addr...)
}

// SpeaksPacked is Speaks for what PackHeader returns.
func SpeaksPacked(own raft.ProtocolVersion, payload []byte) bool {
	return len(payload) == 0 || Speaks(own, raft.ProtocolVersion(payload[0]))
}

// UnpackHeader is the reverse of PackHeader.
func UnpackHeader(id string, payload []byte) (raft.RPCHeader, bool) {
	if len(payload) < 2 {
		return raft.RPCHeader{}, false
	}
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersion(payload[0]), ID: []byte(id), Addr: slices.Clone(payload[1:])}, true
}

// IsWarmUp reports whether req only opens a connection, as earlier releases of the plugin
// do with a request of term 0.
func IsWarmUp(req *raft.AppendEntriesRequest) bool { return req.Term == 0 }

// The answer to a heartbeat on the inner transport carries its promise in
// LastLog, which raft reads only after a failed append: 16 bits of tag, then the
// promise and the follower's time-out in 24 bits of milliseconds each.
const (
	promiseTag  = 0xD701
	fieldBits   = 24
	tagShift    = 2 * fieldBits
	promiseMask = 1<<fieldBits - 1
)

// SetPromise puts a promise in the successful answer to a heartbeat.
func SetPromise(resp *raft.AppendEntriesResponse, promise, timeout time.Duration) {
	ms := func(d time.Duration) uint64 { return uint64(min(d.Milliseconds(), promiseMask)) }
	resp.LastLog = promiseTag<<tagShift | ms(promise)<<fieldBits | ms(timeout)
}

// Promise reads the promise in an answer, and reports false for the answer of a node that names none.
func Promise(resp *raft.AppendEntriesResponse) (promise, timeout time.Duration, ok bool) {
	ms := func(v uint64) time.Duration { return time.Duration(v&promiseMask) * time.Millisecond }
	return ms(resp.LastLog >> fieldBits), ms(resp.LastLog), resp.LastLog>>tagShift == promiseTag
}

// Failed reports whether a pipeline's answer stands for an error. It then comes as
// an empty one, which raft would count as contact.
func Failed(future raft.AppendFuture) bool { return future == nil || future.Response().Term == 0 }

// Size returns how many bytes of commands req carries, and one more for each entry.
func Size(req *raft.AppendEntriesRequest) (size int64) {
	for _, entry := range req.Entries {
		size += 1 + int64(len(entry.Data))
	}
	return size
}

// End returns up to where a follower's log agrees with the leader's, once it has accepted req.
func End(req *raft.AppendEntriesRequest) Position {
	if n := len(req.Entries); n > 0 {
		return Position{req.Entries[n-1].Term, req.Entries[n-1].Index}
	}
	return Position{req.PrevLogTerm, req.PrevLogEntry}
}

// Endorses reports whether an answer shows that the follower has an entry which a quorum of
// such answers would commit.
func Endorses(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) bool {
	end := End(req)
	return resp.Success && end.Term == req.Term && end.Index > req.LeaderCommitIndex
}

// ClosesBesideSend reports whether a pipeline is known to bear a Close during a send, which then fails.
func ClosesBesideSend(p raft.AppendPipeline) bool {
	t := reflect.TypeOf(p)
	return t.Kind() == reflect.Pointer && t.Elem().PkgPath() == module && t.Elem().Name() == "netPipeline"
}

// Bars reports whether an encoded configuration gives self no vote.
func Bars(encoded []byte, self raft.ServerID) (barred bool) {
	defer func() { barred = recover() != nil || barred }() // raft's decoder panics on bad input
	return !HasVote(raft.DecodeConfiguration(encoded).Servers, self)
}

// Find returns the server with an ID, if it is among servers.
func Find(servers []raft.Server, id raft.ServerID) (raft.Server, bool) {
	for _, s := range servers {
		if s.ID == id {
			return s, true
		}
	}
	return raft.Server{}, false
}

// HasVote reports whether id is a voter among servers.
func HasVote(servers []raft.Server, id raft.ServerID) bool {
	s, found := Find(servers, id)
	return found && s.Suffrage == raft.Voter
}

// Raft waits between one and two times an interval before each idle request. The interval is
// CommitTimeout for appends, and a tenth of HeartbeatTimeout for heartbeats.
const (
	maxStagger                = 2
	leastHeartbeatsPerTimeout = 10 / maxStagger
)

// IdleGap returns the longest that an idle leader's raft waits between requests to
// a follower: a fifth of HeartbeatTimeout, or twice CommitTimeout.
func IdleGap(heartbeatTimeout, commitTimeout time.Duration) time.Duration {
	return min(heartbeatTimeout/leastHeartbeatsPerTimeout, maxStagger*commitTimeout)
}

// Voters returns how many of the servers have a vote.
func Voters(servers []raft.Server) (voters int) {
	for _, s := range servers {
		if s.Suffrage == raft.Voter {
			voters++
		}
	}
	return voters
}
