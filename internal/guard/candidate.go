package guard

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/hashicorp/raft"
)

// A named address is the encoded address, then nameMark, then a digest of the server's ID.
const nameMark = "\x00dynatune-vote\x00"

// nameCandidate returns req with the candidate's ID worked into its address.
//
// Raft stores a vote under that address, and grants it again to any request from there in the
// same term. Members that swap addresses could so both win the term.
func nameCandidate(req raft.RequestVoteRequest) raft.RequestVoteRequest {
	if len(req.ID) > 0 && len(req.Addr) > 0 {
		digest := sha256.Sum256(req.ID)
		req.Addr = slices.Concat(req.Addr, []byte(nameMark), digest[:])
	}
	return req
}

// DecodePeer is that of [raft.Transport]. It takes off what nameCandidate has added.
func (g *Guard) DecodePeer(encoded []byte) raft.ServerAddress {
	if at := len(encoded) - len(nameMark) - sha256.Size; at > 0 && bytes.HasPrefix(encoded[at:], []byte(nameMark)) {
		encoded = encoded[:at]
	}
	return g.inner.DecodePeer(encoded)
}

// EncodePeer is that of [raft.Transport].
func (g *Guard) EncodePeer(id raft.ServerID, addr raft.ServerAddress) []byte {
	return g.inner.EncodePeer(id, addr)
}

// LocalAddr is that of [raft.Transport].
func (g *Guard) LocalAddr() raft.ServerAddress { return g.inner.LocalAddr() }
