package wire

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"sync"
)

const (
	minKeySize = 16
	maxKeySize = 64
	// A forged datagram costs one MAC for each key.
	maxKeys = 8
)

// insecureKey stands in when the user opts out of authentication. It is public,
// but still catches corrupt and misdirected datagrams.
const insecureKey = "raft-dynatune: no key"

// A Keyring signs with its first key and verifies with any. While it has none, it uses
// the key that it has for the one peer. It is safe for concurrent use.
type Keyring struct {
	mu    sync.Mutex
	macs  []hash.Hash
	peers map[string][]hash.Hash // of one each
	// Scratch space: a local would escape through the hash.Hash interface.
	sum [sha256.Size]byte
	to  [1 + MaxIDLength]byte
}

// Set replaces the keys. Its errors name the setting that is wrong.
func (k *Keyring) Set(keys [][]byte, insecure bool) error {
	switch {
	case len(keys) == 0 && insecure:
		keys = [][]byte{[]byte(insecureKey)}
	case len(keys) == 0:
		return errors.New("field Keys is empty; give every node the same 32 random bytes, or set InsecureNoKeys")
	case len(keys) > maxKeys:
		return fmt.Errorf("field Keys has %d keys; remove retired ones to get down to %d", len(keys), maxKeys)
	}
	macs := make([]hash.Hash, len(keys))
	for i, key := range keys {
		if len(key) < minKeySize || len(key) > maxKeySize {
			return fmt.Errorf("field Keys[%d] has %d bytes; use %d to %d random bytes", i, len(key), minKeySize, maxKeySize)
		}
		macs[i] = hmac.New(sha256.New, key)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.macs = macs
	return nil
}

// SetPeer sets the key for one peer, or with nil forgets it.
func (k *Keyring) SetPeer(id string, key []byte, most int) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case key == nil:
		delete(k.peers, id)
		return nil
	case len(key) < minKeySize || len(key) > maxKeySize:
		return fmt.Errorf("the key for %q has %d bytes; use %d to %d random bytes", id, len(key), minKeySize, maxKeySize)
	case k.peers[id] == nil && len(k.peers) >= most:
		return fmt.Errorf("there are keys for %d peers already; forget those that have left", most)
	case k.peers == nil:
		k.peers = make(map[string][]hash.Hash)
	}
	k.peers[id] = []hash.Hash{hmac.New(sha256.New, key)}
	return nil
}

// of returns the keys for a peer. The lock is held.
func (k *Keyring) of(peer []byte) []hash.Hash {
	if len(k.macs) > 0 {
		return k.macs
	}
	return k.peers[string(peer)]
}

// Seal appends the MAC of buf[start:]. It covers the receiver's ID, which is not
// sent, so a datagram is worthless to any other node, its own sender included.
// With no key for the receiver, it returns buf[:start].
func (k *Keyring) Seal(buf []byte, start int, to string) []byte {
	k.mu.Lock()
	defer k.mu.Unlock()
	macs := k.of(append(k.to[:0], to...))
	if len(macs) == 0 {
		return buf[:start]
	}
	return append(buf, k.compute(macs[0], buf[start:], to)...)
}

// Open returns the message in a datagram, if another node has signed it for this receiver.
func (k *Keyring) Open(datagram []byte, to string) (Message, error) {
	if len(datagram) < MACSize || len(datagram) > MaxDatagram {
		return Message{}, errMalformed
	}
	body, mac := datagram[:len(datagram)-MACSize], datagram[len(datagram)-MACSize:]
	m, err := Parse(body)
	if err != nil {
		return Message{}, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, h := range k.of(m.From) {
		if string(m.From) != to && hmac.Equal(mac, k.compute(h, body, to)) {
			return m, nil
		}
	}
	return Message{}, ErrUnauthentic
}

func (k *Keyring) compute(h hash.Hash, msg []byte, to string) []byte {
	h.Reset()
	h.Write(append(append(k.to[:0], byte(len(to))), to...))
	h.Write(msg)
	return h.Sum(k.sum[:0])[:MACSize]
}
