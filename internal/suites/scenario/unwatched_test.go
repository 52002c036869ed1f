package scenario

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// Raft takes requests from NewRaft on, and a host may be slow to call Watch.
func TestVoterAssumesAPromiseBeforeItIsWatched(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		network := simnet.New(1)
		defer network.Close()
		conn, err := network.Host("10.0.0.1").ListenPacket(simcluster.Port)
		must(err)
		addr, inner := raft.NewInmemTransport("10.0.0.1:8300")
		_, candidate := raft.NewInmemTransportWithTimeout("10.0.0.2:8300", time.Minute)
		candidate.Connect(addr, inner)

		conf, store := raft.DefaultConfig(), raft.NewInmemStore()
		conf.LocalID, conf.Logger = "voter", hclog.NewNullLogger()
		trans, err := dynatune.NewTransport(inner, dynatune.Config{Raft: conf, PacketConn: conn, Keys: [][]byte{simcluster.Key}})
		must(err)
		voter, err := raft.NewRaft(conf, &raft.MockFSM{}, store, store, raft.NewInmemSnapshotStore(), trans)
		must(err)
		defer func() { must(voter.Shutdown().Error()) }()

		began := time.Now()
		header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("candidate"), Addr: []byte(candidate.LocalAddr())}
		var resp raft.RequestVoteResponse
		must(candidate.RequestVote(conf.LocalID, addr, &raft.RequestVoteRequest{RPCHeader: header, Term: 2}, &resp))
		if took := time.Since(began); !resp.Granted || took < conf.HeartbeatTimeout {
			t.Errorf("granted %v after %v; want a vote once the longest promise has run out", resp.Granted, took)
		}
	})
}
