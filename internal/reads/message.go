package reads

import (
	"encoding/binary"

	"github.com/hashicorp/raft"
)

// ParcelKind is the first byte of a question and of its answer. The courier has the lower kinds,
// and in earlier releases declines this one. Bytes after the known fields are ignored.
const ParcelKind = 3

// A question asks the leader of a term for a read index, or else for a barrier after an entry.
type question struct {
	term, barrierAfter uint64
	to                 raft.ServerID
}

type verdict uint64

const (
	granted verdict = iota + 1
	notNow
	noMember
)

// An answer that is granted has the index that was asked for, the leader's commit index, and its encoded address.
type answer struct {
	verdict       verdict
	index, commit uint64
	addr          []byte
}

func (q question) encode() []byte { return encode([]byte(q.to), q.term, q.barrierAfter) }

func decodeQuestion(b []byte) (q question, ok bool) {
	to, ok := decode(b, &q.term, &q.barrierAfter)
	q.to = raft.ServerID(to)
	return q, ok
}

func (a answer) encode() []byte { return encode(a.addr, uint64(a.verdict), a.index, a.commit) }

func decodeAnswer(b []byte) (a answer, ok bool) {
	a.addr, ok = decode(b, (*uint64)(&a.verdict), &a.index, &a.commit)
	return a, ok
}

func encode(text []byte, numbers ...uint64) []byte {
	b := []byte{ParcelKind}
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n)
	}
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

func decode(b []byte, numbers ...*uint64) (text []byte, ok bool) {
	if len(b) == 0 || b[0] != ParcelKind {
		return nil, false
	}
	b = b[1:]
	var length uint64
	for _, n := range append(numbers, &length) {
		var size int
		if *n, size = binary.Uvarint(b); size <= 0 {
			return nil, false
		}
		b = b[size:]
	}
	if length > uint64(len(b)) {
		return nil, false
	}
	return b[:length], true
}
