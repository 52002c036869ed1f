package drain

import (
	"cmp"
	"encoding/binary"
	"hash/fnv"
	"slices"

	"github.com/hashicorp/raft"
)

// The content of a roll call's parcel, and of its receipt:
//
//	question:  kind(1) flags(1)
//	answer:    kind(1) flags(1) group(4) term(8) last(8) queue(1) confirmed(8)...
//
// Only a leader gives confirmed, for each voter by ID. Not every release gives that or queue.
// The kind is one that package courier does not use. Further flags and bytes are ignored.
const (
	// ParcelKind is the first byte of a question.
	ParcelKind = 4

	askWrite = 1 << 0 // a leader should append an entry

	saysLeads   = 1 << 0
	saysBound   = 1 << 1 // by a long promise, as after a restart
	saysBacklog = 1 << 2 // entries wait for its state machine
)

// A header is the part of an answer that every release gives, in the order of its bytes.
type header struct {
	Kind, Flags byte
	Group       uint32 // a fingerprint of the voters that the server knows
	Term, Last  uint64
}

// An answer is what one server says of itself.
type answer struct {
	header
	queue byte // how many batches wait for its state machine, if it says
	// confirmed is how far a leader knows each voter to have its log, by ID. It is empty if it does not say.
	confirmed []uint64
}

func (a answer) says(bit byte) bool { return a.Flags&bit != 0 }

// obliges reports whether the server takes roll calls, and so writes when it is asked to.
// Stock raft and the first two releases give only their term and last index.
func (a answer) obliges() bool { return a.Kind == ParcelKind }

func flag(bit byte, set bool) byte {
	if set {
		return bit
	}
	return 0
}

func (a answer) encode() []byte {
	a.Kind = ParcelKind
	b, _ := binary.Append(nil, binary.BigEndian, a.header) // fails only for a type of no fixed size
	b, _ = binary.Append(append(b, a.queue), binary.BigEndian, a.confirmed)
	return b
}

func decode(b []byte) (a answer, ok bool) {
	size, err := binary.Decode(b, binary.BigEndian, &a.header)
	if err == nil && len(b) > size {
		a.queue = b[size]
		for b = b[size+1:]; len(b) >= 8; b = b[8:] {
			a.confirmed = append(a.confirmed, binary.BigEndian.Uint64(b))
		}
	}
	return a, err == nil && a.Kind == ParcelKind
}

// votersOf returns the voters in the order of their IDs.
func votersOf(servers []raft.Server) []raft.Server {
	voters := slices.DeleteFunc(slices.Clone(servers), func(s raft.Server) bool { return s.Suffrage != raft.Voter })
	slices.SortFunc(voters, func(a, b raft.Server) int { return cmp.Compare(a.ID, b.ID) })
	return voters
}

func fingerprint(voters []raft.Server) uint32 {
	sum := fnv.New32a()
	for _, v := range voters {
		_, _ = sum.Write(append([]byte{byte(len(v.ID))}, v.ID...)) // never fails
	}
	return sum.Sum32()
}
