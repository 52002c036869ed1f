package kv

import (
	"encoding/json"
	"errors"
	"fmt"
)

// logVersion is the first byte of a log entry. A Command in JSON follows.
const logVersion = 1

// An Op is what a command does.
type Op string

// The operations. Noop only moves the applied index.
const (
	Noop       Op = "noop"
	Put        Op = "put"
	Delete     Op = "delete"
	DeleteTree Op = "delete-tree"
)

// A Command is one entry of the raft log.
type Command struct {
	Op    Op
	Key   string `json:",omitempty"`
	Value []byte `json:",omitempty"`
	Flags uint64 `json:",omitempty"`
	// CAS, if set, is the ModifyIndex that the key must have; 0 means absent.
	CAS *uint64 `json:",omitempty"`

	// ID names the write. Of all commands with one ID, only the first has an
	// effect, and the others return its result. So a write may be sent again
	// when its leader goes silent.
	ID string `json:",omitempty"`
	// After is an index that was committed before ID was first sent.
	After uint64 `json:",omitempty"`
}

// A Result is the outcome of a command.
type Result struct {
	// OK is false if the CAS did not match.
	OK bool
	// TooOld means that the command was skipped, because so many writes have
	// followed After that the store can no longer tell whether it is a repeat.
	TooOld bool
}

// Encode returns c as a log entry.
func (c Command) Encode() ([]byte, error) {
	body, err := json.Marshal(c)
	return append([]byte{logVersion}, body...), err
}

func decodeCommand(data []byte) (Command, error) {
	var c Command
	if len(data) == 0 {
		return c, errors.New("the entry is empty")
	}
	if data[0] != logVersion {
		return c, versionError(data[0], logVersion)
	}
	if err := json.Unmarshal(data[1:], &c); err != nil {
		return c, err
	}
	switch c.Op {
	case Noop, Put, Delete, DeleteTree:
		return c, nil
	default:
		return c, fmt.Errorf("unknown operation %q; run a newer build", c.Op)
	}
}

func versionError(got, want byte) error {
	return fmt.Errorf("format version is %d and this build reads only %d; run the build that wrote it", got, want)
}
