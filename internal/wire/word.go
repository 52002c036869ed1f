package wire

import "encoding/binary"

// A welcome's payload is its sender's word, if it gives one: group(4) flags(1) term.
const (
	wordHead  = 5
	wordEnded = 1 << 0
)

// AppendWord appends a word.
func AppendWord(b []byte, term uint64, ended bool, group uint32) []byte {
	var flags byte
	if ended {
		flags = wordEnded
	}
	return binary.AppendUvarint(append(binary.BigEndian.AppendUint32(b, group), flags), term)
}

// ParseWord reads a word, and ignores what a later release may append.
func ParseWord(b []byte) (term uint64, ended bool, group uint32, ok bool) {
	if len(b) <= wordHead {
		return 0, false, 0, false
	}
	term, n := binary.Uvarint(b[wordHead:])
	return term, b[wordHead-1]&wordEnded != 0, binary.BigEndian.Uint32(b), n > 0
}
