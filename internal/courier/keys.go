package courier

import (
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
)

// An identity is one run's key pair. Two that have swapped public keys derive the same
// secret, in whatever order and however often they do, and no secret travels. The
// inner transport says whose a public key is.
type identity struct {
	id      string
	private *ecdh.PrivateKey
	public  []byte
}

func newIdentity(id string) (identity, error) {
	private, err := ecdh.P256().GenerateKey(rand.Reader)
	if err != nil {
		return identity{}, fmt.Errorf("cannot make a key pair: %w", err)
	}
	return identity{id, private, private.PublicKey().Bytes()}, nil
}

// agree returns the key for datagrams between this run and a peer's.
func (own identity) agree(id string, public []byte) ([]byte, error) {
	theirs, err := ecdh.P256().NewPublicKey(public)
	if err != nil {
		return nil, err
	}
	secret, err := own.private.ECDH(theirs)
	if err != nil {
		return nil, err
	}
	a, b := fmt.Sprintf("%q %x", own.id, own.public), fmt.Sprintf("%q %x", id, public)
	return hkdf.Key(sha256.New, secret, nil, "raft-dynatune datagrams 1 "+min(a, b)+" "+max(a, b), sha256.Size)
}
