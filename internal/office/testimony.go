package office

import (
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
	if len(b) == 0 || Role(b[0]) > Canvassing {
		return Abstains, raftfacts.Position{}
	}
	term, n := binary.Uvarint(b[1:])
	if n <= 0 {
		return Abstains, raftfacts.Position{}
	}
	index, m := binary.Uvarint(b[1+n:])
	if m <= 0 {
		return Abstains, raftfacts.Position{}
	}
	return Role(b[0]), raftfacts.Position{Term: term, Index: index}
}
