package paxos

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
)

// An op is a command's first byte. A new format of command takes a new op.
type op uint8

const (
	opGet op = iota + 1
	opPut
	opDelete
)

// A command is a value in the log: the op, then session, seq, floor and the
// key's length as varints, then the key and the value.
type command struct {
	op op
	// session names one run of a replica, and seq counts its commands. Nobody
	// waits any longer for those below floor.
	session, seq, floor uint64
	key, value          string
}

func (c command) encode() []byte {
	b := []byte{byte(c.op)}
	for _, n := range []uint64{c.session, c.seq, c.floor, uint64(len(c.key))} {
		b = binary.AppendUvarint(b, n)
	}
	return append(append(b, c.key...), c.value...)
}

var errBadCommand = errors.New("malformed command")

func parseCommand(b []byte) (command, error) {
	if len(b) == 0 {
		return command{}, errBadCommand
	}
	c, keySize := command{op: op(b[0])}, uint64(0)
	if c.op < opGet || c.op > opDelete {
		return command{}, fmt.Errorf("command of type %d, which this build does not know", c.op)
	}
	b = b[1:]
	for _, into := range []*uint64{&c.session, &c.seq, &c.floor, &keySize} {
		v, n := binary.Uvarint(b)
		if n <= 0 {
			return command{}, errBadCommand
		}
		*into, b = v, b[n:]
	}
	if keySize > uint64(len(b)) {
		return command{}, errBadCommand
	}
	c.key, c.value = string(b[:keySize]), string(b[keySize:])
	return c, nil
}

type result struct {
	value string
	found bool
}

// A table is the replicated map. A command may be decided in several slots, and
// takes effect only in the first.
type table struct {
	values   map[string]string
	receipts map[uint64]*receipts // by session
}

type receipts struct {
	floor   uint64
	applied map[uint64]bool // by seq
	kept    int             // how many were left when last pruned
}

func newTable() *table {
	return &table{values: make(map[string]string), receipts: make(map[uint64]*receipts)}
}

func (t *table) apply(c command) result {
	switch {
	case c.op == opGet:
		value, found := t.values[c.key]
		return result{value, found}
	case !t.first(c):
	case c.op == opPut:
		t.values[c.key] = c.value
	case c.op == opDelete:
		delete(t.values, c.key)
	}
	return result{}
}

// first records a write, and reports whether it is still to take effect.
func (t *table) first(c command) bool {
	r := t.receipts[c.session]
	if r == nil {
		r = &receipts{applied: make(map[uint64]bool)}
		t.receipts[c.session] = r
	}
	if c.seq < r.floor || r.applied[c.seq] {
		return false
	}
	r.applied[c.seq], r.floor = true, max(r.floor, c.floor)
	if len(r.applied) > 2*r.kept {
		maps.DeleteFunc(r.applied, func(seq uint64, _ bool) bool { return seq < r.floor })
		r.kept = len(r.applied)
	}
	return true
}
