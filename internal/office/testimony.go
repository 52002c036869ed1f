package office

import (
	"bytes"
	"encoding/binary"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// Testimony returns what a voter adds to its suspicion reports: its role in one
// byte, then the term and index of its last log entry as varints.
func Testimony(role Role, log raftfacts.Position) []byte {
	return binary.AppendUvarint(binary.AppendUvarint([]byte{byte(role)}, log.Term), log.Index)
}

// ParseTestimony reads a Testimony, and ignores what a later release may append.
// A voter that says nothing intelligible abstains.
func ParseTestimony(b []byte) (Role, raftfacts.Position) {
	r := bytes.NewReader(b)
	role, _ := r.ReadByte() // without it there is no term either
	term, badTerm := binary.ReadUvarint(r)
	index, badIndex := binary.ReadUvarint(r)
	if Role(role) > Canvassing || badTerm != nil || badIndex != nil {
		return Abstains, raftfacts.Position{}
	}
	return Role(role), raftfacts.Position{Term: term, Index: index}
}
