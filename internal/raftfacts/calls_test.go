package raftfacts

import (
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func TestTransferringSeesATransferAndChangesNothing(t *testing.T) {
	lead(t, func(r *rig) {
		last, servers, logged := r.raft.LastIndex(), r.facts.Servers(), r.log.String()
		if r.facts.Transferring() || r.raft.LastIndex() != last || !slices.Equal(r.facts.Servers(), servers) || r.log.String() != logged {
			r.Errorf("with no transfer it says there is one, or has an effect: %s", strings.TrimPrefix(r.log.String(), logged))
		}
		r.answerWith(func(*raft.AppendEntriesRequest, *raft.AppendEntriesResponse) { time.Sleep(200 * ms) })
		r.raft.Apply(nil, 0)
		time.Sleep(10 * ms)
		transfer := r.raft.LeadershipTransferToServer("b", "b")
		if time.Sleep(10 * ms); !r.facts.Transferring() {
			r.Error("it misses a transfer")
		}
		_ = transfer.Error()
	})
}

func TestNetworkPipelineBearsACloseBesideASend(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	trans, err := raft.NewTCPTransport("127.0.0.1:0", nil, 1, time.Minute, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer trans.Close()
	pipeline, err := trans.AppendEntriesPipeline("b", raft.ServerAddress(silent.Addr().String()))
	if err != nil {
		t.Fatal(err)
	}
	if !ClosesBesideSend(pipeline) || ClosesBesideSend(struct{ raft.AppendPipeline }{pipeline}) {
		t.Error("raft's own pipeline is not told from another")
	}
	time.AfterFunc(20*ms, func() { _ = pipeline.Close() })
	for err == nil { // the second send waits for the first one's answer
		_, err = pipeline.AppendEntries(new(raft.AppendEntriesRequest), new(raft.AppendEntriesResponse))
	}
}
