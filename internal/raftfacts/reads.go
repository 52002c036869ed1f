package raftfacts

import (
	"context"
	"errors"
	"reflect"

	"github.com/hashicorp/raft"
)

// AwaitBarrier waits for the future of raft's Barrier, or for ctx, and returns the barrier's index.
//
// Raft never answers a barrier that is queued for the state machine at shutdown. But its
// futures have an exported field for a channel that ends the wait, which it leaves unset here.
func AwaitBarrier(ctx context.Context, future raft.Future) (uint64, error) {
	if v := reflect.Indirect(reflect.ValueOf(future)); v.Kind() == reflect.Struct {
		stop := make(chan struct{})
		if field := v.FieldByName("ShutdownCh"); field.CanSet() && field.Type() == reflect.TypeOf(stop) {
			field.Set(reflect.ValueOf(stop))
			defer context.AfterFunc(ctx, func() { close(stop) })()
		}
	}
	if err := future.Error(); err != nil {
		return 0, err
	}
	indexed, ok := future.(raft.IndexFuture)
	if !ok {
		return 0, errors.New("raft does not give the index of a barrier")
	}
	return indexed.Index(), nil
}

// LastReconfiguration returns the index of the last entry in req that changes the membership, or 0.
func LastReconfiguration(req *raft.AppendEntriesRequest) (index uint64) {
	for _, entry := range req.Entries {
		if entry.Type != raft.LogCommand && entry.Type != raft.LogNoop && entry.Type != raft.LogBarrier {
			index = entry.Index
		}
	}
	return index
}
