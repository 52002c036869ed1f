package consensus

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// A Kind is a type of message.
type Kind uint8

// The kinds, each with the fields that it uses besides View.
const (
	// Prepare asks for a promise for Ballot, and for the log from First on.
	Prepare Kind = iota + 1
	// Promise gives the Entries from First on. More says that the log goes on.
	// The sender has decided all slots below Through.
	Promise
	// Accept proposes Entries from First on, and says that all slots below
	// Through are decided. Round is to be echoed.
	Accept
	// Accepted echoes First and Round. The sender holds all slots below Through.
	Accepted
	// Forward asks the view's owner to propose Entries.
	Forward
	// Notice answers a message of an earlier view.
	Notice
)

// A Message goes from one replica to another.
type Message struct {
	// From and To are not encoded: the connection says who they are.
	From, To int
	Kind     Kind
	// View is the view that the sender has joined.
	View                          uint64
	Ballot, First, Through, Round uint64
	More                          bool
	Entries                       []Entry
}

const (
	// Version is the first byte of each encoded message. Then come a byte each
	// for Kind and More, and varints: View, Ballot, First, Through, Round and,
	// to the end, each entry's view and length, followed by its value.
	Version = 1
	// MaxMessage bounds the size of an encoded message.
	MaxMessage = maxBatch + MaxValue + (2*window+6)*binary.MaxVarintLen64
	// Sums of numbers up to maxNumber cannot overflow.
	maxNumber = 1 << 62
)

var errMalformed = errors.New("malformed message")

func (m *Message) numbers() [5]*uint64 {
	return [...]*uint64{&m.View, &m.Ballot, &m.First, &m.Through, &m.Round}
}

// Append appends the encoded message to b.
func (m *Message) Append(b []byte) []byte {
	var more byte
	if m.More {
		more = 1
	}
	b = append(b, Version, byte(m.Kind), more)
	for _, n := range m.numbers() {
		b = binary.AppendUvarint(b, *n)
	}
	for _, e := range m.Entries {
		b = binary.AppendUvarint(binary.AppendUvarint(b, e.View), uint64(len(e.Value)))
		b = append(b, e.Value...)
	}
	return b
}

// Parse decodes a message. Its values point into b.
func Parse(b []byte) (Message, error) {
	switch {
	case len(b) > 0 && b[0] != Version:
		return Message{}, fmt.Errorf("message of format version %d; this build reads only version %d", b[0], Version)
	case len(b) < 3 || Kind(b[1]) < Prepare || Kind(b[1]) > Notice || b[2] > 1:
		return Message{}, errMalformed
	}
	m := Message{Kind: Kind(b[1]), More: b[2] == 1}
	b = b[3:]
	read := func(into *uint64) bool {
		v, n := binary.Uvarint(b)
		*into, b = v, b[max(n, 0):]
		return n > 0 && v <= maxNumber
	}
	for _, n := range m.numbers() {
		if !read(n) {
			return Message{}, errMalformed
		}
	}
	for len(b) > 0 {
		var view, size uint64
		if !read(&view) || !read(&size) || size > uint64(min(len(b), MaxValue)) || len(m.Entries) == window {
			return Message{}, errMalformed
		}
		m.Entries, b = append(m.Entries, Entry{view, b[:size:size]}), b[size:]
	}
	return m, nil
}
