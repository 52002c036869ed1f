package wire

import (
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
)

// An Identity is one run's key pair. Two that have swapped public keys derive the same
// secret, in whatever order and however often they do, and no secret travels. The
// inner transport says whose a public key is.
type Identity struct {
	id      string
	private *ecdh.PrivateKey
	// Public is the half that is sent.
	Public []byte
}

// NewIdentity makes a new one.
func NewIdentity(id string) (Identity, error) {
	private, err := ecdh.P256().GenerateKey(rand.Reader)
	if err != nil {
		return Identity{}, fmt.Errorf("cannot make a key pair: %w", err)
	}
	return Identity{id, private, private.PublicKey().Bytes()}, nil
}

// Agree returns the key for datagrams between this run and a peer's.
func (own Identity) Agree(id string, public []byte) ([]byte, error) {
	theirs, err := ecdh.P256().NewPublicKey(public)
	if err != nil {
		return nil, err
	}
	secret, err := own.private.ECDH(theirs)
	if err != nil {
		return nil, err
	}
	a, b := fmt.Sprintf("%q %x", own.id, own.Public), fmt.Sprintf("%q %x", id, public)
	return hkdf.Key(sha256.New, secret, nil, "raft-dynatune datagrams 1 "+min(a, b)+" "+max(a, b), sha256.Size)
}
