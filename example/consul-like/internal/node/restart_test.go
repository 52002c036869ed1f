package node

import (
	"context"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/kv"
)

func TestARestartedNodeKnowsThatItsSnapshotIsCommitted(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	// A sole voter dials nobody, so any port will do.
	conf := Config{
		Name: "n1", DataDir: t.TempDir(), RaftAddr: "127.0.0.1:0", Advertise: "127.0.0.1:0", Bootstrap: true,
		Multiplier: 1, SnapshotInterval: time.Hour, Logger: hclog.NewNullLogger(),
	}
	n, err := Open(conf)
	check(err)
	n.WithLeader(t.Context(), func(context.Context, Leader) bool { return true })
	_, err = n.Apply(t.Context(), kv.Command{Op: kv.Noop})
	check(err)
	committed := n.CommitIndex()
	check(n.raft.Snapshot().Error())
	check(n.Close())

	n, err = Open(conf)
	check(err)
	if got := n.CommitIndex(); got < committed {
		t.Errorf("the commit index is %d after the restart, and was %d", got, committed)
	}
	check(n.Close())
}
