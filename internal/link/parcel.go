package link

import (
	"crypto/sha256"
	"slices"
)

// The content of a parcel, and of its receipt:
//
//	greeting:  kind(1) run(8) len(1) receiver  publicKey
//	datagram:  kind(1) run(8) len(1) receiver  datagram
//
// run names one start of the sender. A receipt is of the same kind, names no receiver,
// and has the peer's public key or its answer. An empty one declines.
type parcel struct {
	kind byte
	run  run
	to   string
	body []byte
}

// The kinds of parcel that the courier serves. Kind 3 is package reads', and kind 4 is package drain's.
const (
	Greeting = iota + 1
	Datagram
)

type run [8]byte

// runOf names a run by its public key, which is new at each start.
func runOf(publicKey []byte) run {
	sum := sha256.Sum256(publicKey)
	return run(sum[:len(run{})])
}

func (p parcel) encode() []byte {
	return slices.Concat([]byte{p.kind}, p.run[:], []byte{byte(len(p.to))}, []byte(p.to), p.body)
}

func decode(b []byte) (p parcel, ok bool) {
	const header = 2 + len(run{})
	if len(b) < header || len(b) < header+int(b[header-1]) {
		return p, false
	}
	end := header + int(b[header-1])
	return parcel{b[0], run(b[1 : header-1]), string(b[header:end]), b[end:]}, true
}
