package guard

import (
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

// No adviser is given a way to hand raft anything. It sees answers only as copies, and must not change a request.

// A Kind says what a call is for, and so how hard a [Link] should try.
type Kind uint8

// The first five are for what raft or the host waits for, and the rest are the plugin's own.
const (
	Append     Kind = iota // of which a second copy, or a late one, does no harm
	AppendOnce             // any other
	Question               // a vote, a pre-vote, or a parcel that a read or a drain waits for
	Heartbeat              // one of raft's
	Transfer               // a TimeoutNow
	Greeting               // a parcel that waits for the peer's main loop
	Express                // a heartbeat or a parcel that waits for nothing
	Knock                  // an express parcel of no effect
)

// A Call is one request to a member.
type Call struct {
	Kind Kind
	To   raft.Server
	Size int64 // of an append
	// Moot is closed once there is no point in waiting for an absent peer.
	Moot <-chan struct{}
	// Attempt sends the request to the given address. It may be called any number of times, side by
	// side, and be left behind. Its error is a [Stranger] if another server has answered.
	Attempt func(at raft.Server) error
}

// A Link decides where and when calls go.
type Link interface {
	// Carry returns once an attempt has succeeded, or the call is given up.
	Carry(Call) error
	// Seat returns where a pipeline or a snapshot should go, given where raft would send it.
	Seat(raft.Server) raft.Server
	// Pipeline returns an error if raft should go on with single calls for now.
	Pipeline(to raft.ServerID) error
}

// A Handler answers a peer's parcel, by calling reply once, now or later. It does not block.
type Handler func(from raft.ServerID, content []byte, reply func([]byte))

// An Adviser is told what reaches this server, and may hold it up.
type Adviser interface {
	SetServers([]raft.Server)
	// Heard notes a leader's request on the inner transport.
	Heard(leader raft.ServerID, term uint64)
	// Shows reports whether raft should see a heartbeat of its own term that came as a datagram.
	Shows(heartbeat.Beat) bool
	// Admit reports whether entries or a snapshot should go to raft. If so, Taken follows.
	Admit(Request) bool
	Taken()
	// Arriving returns once a snapshot has arrived, or with an error once it should be cut off.
	Arriving(*Arrival) error
	// Transferred returns an error if a TimeoutNow should be refused.
	Transferred(from raft.ServerID) error
	// PreVote returns once raft should see a request for one, or with an error if it should be refused.
	PreVote(term uint64) error
	// Voting notes that raft is about to see a request for a vote.
	Voting(term uint64)
	// Asking and Voted enclose this server's request for a vote. A pre-vote is told only to Voted, as of term 0.
	Asking(term uint64)
	Voted(voter raft.ServerID, term uint64, granted bool, err error)
	// Lead returns the adviser for a term that begins.
	Lead(*Term, []raft.Server) Steward
}

// A Request is an append or a snapshot, or with neither a heartbeat.
type Request struct {
	Peer     raft.ServerID
	Append   *raft.AppendEntriesRequest
	Snapshot *raft.InstallSnapshotRequest
	// Pipelined marks an answered append that has left in a pipeline.
	Pipelined bool
}

// A Steward is told what a leader sends and hears, and may hold it up.
type Steward interface {
	// Sending returns the kind of call that an append should take.
	Sending(Request) Kind
	// Load comes before each further piece of a snapshot of the given size.
	Load(size int64)
	// Answered returns an error if raft should get that in the place of an append's answer.
	Answered(Request, raft.AppendEntriesResponse) error
	Acked(heartbeat.Ack)
	// Heartbeat stands in for one of raft's, and reports whether the follower has accepted it.
	Heartbeat(to raft.Server) (accepted bool, err error)
	// Hold returns once an answer should go to raft, and says whether a success should become a refusal.
	Hold(r Request, success bool, abort <-chan struct{}) (refuse bool, err error)
	// Refusals returns the channel on which a follower's pipeline is asked to end with a refusal, which raft takes as contact.
	Refusals(raft.ServerID) <-chan struct{}
	// Canvass asks for heartbeats to the voters that are later than the mark.
	Canvass(heartbeat.Mark)
	// Transfer encloses the call that sends a TimeoutNow.
	Transfer(to raft.ServerID, send func() error) error
	// Ended says that the term is over. With handover the followers should choose a successor now.
	Ended(handover bool)
}
