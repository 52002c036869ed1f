package raftfacts

import (
	"strings"

	"github.com/hashicorp/raft"
)

// A parcel is a message from one plugin to another, in an AppendEntries of a protocol
// version that raft does not have. Its bytes travel in a field that holds an address.
const parcelVersion raft.ProtocolVersion = -2

// Parcel returns a request that any raft refuses without effect or log line. It waits
// behind whatever else waits for the peer's main loop.
func Parcel(from raft.ServerID, content []byte) *raft.AppendEntriesRequest {
	return &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: parcelVersion, ID: []byte(from)}, Leader: content} //nolint:staticcheck // borrowed
}

// Express returns a parcel that waits for nothing, since transports take it for a
// heartbeat. So would stock raft, whose fast path checks no version. That refuses it
// for its term once it has seen an election, but send it only to a known plugin.
func Express(from raft.ServerID, addr raft.ServerAddress, content []byte) *raft.AppendEntriesRequest {
	req := Parcel(from, content)
	req.Term, req.Addr = 1, []byte(addr)
	return req
}

// IsParcel reports whether req is one.
func IsParcel(req *raft.AppendEntriesRequest) bool { return req.ProtocolVersion == parcelVersion }

// OpenParcel returns the sender and content of an RPC's command, if it is a parcel.
func OpenParcel(command any) (from raft.ServerID, content []byte, ok bool) {
	req, ok := command.(*raft.AppendEntriesRequest)
	if !ok || !IsParcel(req) {
		return "", nil, false
	}
	return raft.ServerID(req.ID), req.Leader, true //nolint:staticcheck // borrowed
}

// Receipt returns the answer to a parcel.
func Receipt(from raft.ServerID, content []byte) *raft.AppendEntriesResponse {
	return &raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: parcelVersion, ID: []byte(from), Addr: content}}
}

// RefusedVersion reports whether err is a peer's refusal of a request's protocol version.
// Transports keep only the text of the peer's error.
func RefusedVersion(err error) bool {
	return err != nil && strings.Contains(err.Error(), raft.ErrUnsupportedProtocol.Error())
}

// OpenReceipt returns the content of an answer, given the call's error. Stock raft and
// a release without parcels give none, as a plugin does that declines.
func OpenReceipt(resp *raft.AppendEntriesResponse, err error) ([]byte, error) {
	switch {
	case err != nil && !RefusedVersion(err):
		return nil, err
	case err != nil || resp.ProtocolVersion != parcelVersion:
		return nil, nil
	}
	return resp.Addr, nil
}
