package main

import (
	"context"
	"io"
	"time"

	"github.com/hashicorp/raft"
)

// A server runs stock raft, until check-install.sh patches this file.
type server struct {
	*raft.Raft
	read func(context.Context) (string, error)
}

func start(self raft.Server) server {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.LogOutput = self.ID, io.Discard
	// Raft's own timers outlast the program's patience, so any election is the plugin's.
	conf.HeartbeatTimeout, conf.ElectionTimeout = 2*patience, 2*patience
	tcp, err := raft.NewTCPTransport(string(self.Address), nil, 3, 10*time.Second, io.Discard)
	check(err)
	fsm, logs, stable, snaps := &raft.MockFSM{}, raft.NewInmemStore(), raft.NewInmemStore(), raft.NewInmemSnapshotStore()
	r, err := raft.NewRaft(conf, fsm, logs, stable, snaps, tcp)
	check(err)
	return server{r, func(ctx context.Context) (_ string, err error) {
		err = r.VerifyLeader().Error()
		writes := fsm.Logs()
		if err != nil || len(writes) == 0 {
			return "", err
		}
		return string(writes[len(writes)-1]), nil
	}}
}
