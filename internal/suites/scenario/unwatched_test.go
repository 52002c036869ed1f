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

// fastOnly hands the test the handler that a network transport would call for a heartbeat.
type fastOnly struct {
	*raft.InmemTransport
	handler func(raft.RPC)
}

func (f *fastOnly) SetHeartbeatHandler(handler func(raft.RPC)) { f.handler = handler }

func TestHeartbeatTakesRaftsFastPathBeforeItIsWatched(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		conf, inner := raft.DefaultConfig(), new(fastOnly)
		conf.LocalID, conf.Logger = "voter", hclog.NewNullLogger()
		_, inner.InmemTransport = raft.NewInmemTransport("voter")
		trans, err := dynatune.NewTransport(inner, dynatune.Config{Raft: conf})
		if err != nil {
			t.Fatal(err)
		}
		defer trans.Close()

		// The test plays a raft whose main loop is blocked, and so never reads Consumer.
		trans.SetHeartbeatHandler(func(rpc raft.RPC) { rpc.Respond(&raft.AppendEntriesResponse{Term: 2, Success: true}, nil) })
		header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("leader"), Addr: []byte("leader")}
		answer := make(chan raft.RPCResponse, 1)
		inner.handler(raft.RPC{Command: &raft.AppendEntriesRequest{RPCHeader: header, Term: 2}, RespChan: answer})
		synctest.Wait()
		if len(answer) == 0 {
			t.Fatal("the heartbeat waits for raft's main loop")
		}
		if resp, ok := (<-answer).Response.(*raft.AppendEntriesResponse); !ok || !resp.Success {
			t.Errorf("got %+v, want the answer of raft's handler", resp)
		}
	})
}
