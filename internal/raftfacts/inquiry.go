package raftfacts

import (
	"errors"
	"math"

	"github.com/hashicorp/raft"
)

// Inquiry returns an append of a past term, 0 or 1. Raft's main loop refuses it without effect or
// log line, and names its ID, its term and its last index in the refusal. A raft that has seen
// no election yet refuses it too, since it names no leader and fits no log.
func Inquiry(version raft.ProtocolVersion, term uint64) *raft.AppendEntriesRequest {
	return &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: version}, Term: term, PrevLogEntry: math.MaxUint64}
}

// TransferNotBegun reports whether a transfer has failed only because another is under way, or is over.
func TransferNotBegun(err error) bool {
	return errors.Is(err, raft.ErrLeadershipTransferInProgress) || errors.Is(err, raft.ErrEnqueueTimeout) || errors.Is(err, raft.ErrNotLeader)
}
