package courier

import "crypto/sha256"

// The content of a parcel, and of its receipt:
//
//	greeting:  kind(1) run(8) len(1) receiver  publicKey
//	datagram:  kind(1) run(8) len(1) receiver  datagram
//
// run names one start of the sender. A receipt is of the same kind, names no receiver,
// and has the peer's public key or its answer. An empty one declines.
type parcel struct {
	kind kind
	run  run
	to   string
	body []byte
}

type kind uint8

// Kind 3 is package reads', and kind 4 is package drain's.
const (
	greeting kind = iota + 1
	datagram
)

type run [8]byte

// runOf names a run by its public key, which is new at each start.
func runOf(publicKey []byte) run {
	sum := sha256.Sum256(publicKey)
	return run(sum[:len(run{})])
}

func (p parcel) encode() []byte {
	b := make([]byte, 0, 2+len(p.run)+len(p.to)+len(p.body))
	b = append(append(b, byte(p.kind)), p.run[:]...)
	return append(append(append(b, byte(len(p.to))), p.to...), p.body...)
}

// decode fails for a kind that a later release may add, which is then declined.
func decode(b []byte) (p parcel, ok bool) {
	const header = 2 + len(run{})
	if len(b) < header || len(b) < header+int(b[header-1]) || b[0] != byte(greeting) && b[0] != byte(datagram) {
		return p, false
	}
	end := header + int(b[header-1])
	return parcel{kind(b[0]), run(b[1 : header-1]), string(b[header:end]), b[end:]}, true
}
