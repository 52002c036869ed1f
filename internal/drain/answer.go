package drain

import (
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
	parcelKind = 4

	questionSize, answerSize = 2, 22

	askWrite = 1 << 0 // a leader should append an entry

	saysLeads   = 1 << 0
	saysBound   = 1 << 1
	saysBacklog = 1 << 2
)

// A build says what a server runs, and so how much its answer tells.
type build uint8

const (
	current build = iota
	stock         // gives only its term and last index, and owes no promise
	earlier       // gives the same, and may owe a promise that it has assumed at its start
)

// An answer is what one server says of itself.
type answer struct {
	build      build
	term, last uint64
	group      uint32 // a fingerprint of the voters that it knows
	leads      bool
	bound      bool // by a long promise, as after a restart
	backlog    bool // entries wait for its state machine
	queue      byte // how many batches of them, if it says
	// confirmed is how far a leader knows each voter to have its log, by ID. It is nil if it does not say.
	confirmed []uint64
}

func flag(bit byte, set bool) byte {
	if set {
		return bit
	}
	return 0
}

func question(write bool) []byte { return []byte{parcelKind, flag(askWrite, write)} }

// IsQuestion reports whether a parcel's content is for [Drainer.Serve].
func IsQuestion(content []byte) bool { return len(content) >= questionSize && content[0] == parcelKind }

func (a answer) encode() []byte {
	b := []byte{parcelKind, flag(saysLeads, a.leads) | flag(saysBound, a.bound) | flag(saysBacklog, a.backlog)}
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(b, a.group), a.term), a.last)
	b = append(b, a.queue)
	for _, index := range a.confirmed {
		b = binary.BigEndian.AppendUint64(b, index)
	}
	return b
}

func decode(b []byte) (a answer, ok bool) {
	if len(b) < answerSize || b[0] != parcelKind {
		return a, false
	}
	a = answer{
		leads: b[1]&saysLeads != 0, bound: b[1]&saysBound != 0, backlog: b[1]&saysBacklog != 0,
		group: binary.BigEndian.Uint32(b[2:]), term: binary.BigEndian.Uint64(b[6:]), last: binary.BigEndian.Uint64(b[14:]),
	}
	if len(b) > answerSize {
		a.queue = b[answerSize]
		for b = b[answerSize+1:]; len(b) >= 8; b = b[8:] {
			a.confirmed = append(a.confirmed, binary.BigEndian.Uint64(b))
		}
	}
	return a, true
}

// votersOf returns the voters' IDs in order.
func votersOf(servers []raft.Server) (ids []raft.ServerID) {
	for _, s := range servers {
		if s.Suffrage == raft.Voter {
			ids = append(ids, s.ID)
		}
	}
	slices.Sort(ids)
	return ids
}

func fingerprint(ids []raft.ServerID) uint32 {
	sum := fnv.New32a()
	for _, id := range ids {
		_, _ = sum.Write(append([]byte{byte(len(id))}, id...)) // never fails
	}
	return sum.Sum32()
}
