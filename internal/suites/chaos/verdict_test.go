package chaos

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/register"
)

// Raft backs off for up to 10 s, beside the transport's time-out of 10 s.
const recoveryLimit = 45 * time.Second

// judge repairs everything and checks one group's life, from its bootstrap to now.
// It returns the ops, for checkReads.
func (n *nemesis) judge(t *testing.T, h *client.History) []client.Op {
	n.repair()
	if err := n.recovers(h); err != nil {
		t.Error(err)
	}
	h.Stopped.Store(true)
	ops, violations := h.Finish(n.Cluster)
	for _, violation := range slices.Concat(n.Violations(), violations) {
		t.Error(violation)
	}
	elections := n.Elections()
	for i, o := range ops {
		ops[i].Excuse = n.excuse(o, elections)
		n.totals.Add(o.How, 1)
	}
	n.totals.Add("elections", float64(len(elections)))
	for _, e := range elections {
		n.noteAt(e.At, "    %s wins term %d", e.Node.ID, e.Term)
	}
	return ops
}

// recovers checks that writes resume, and that all members reach one state. It
// closes h once a write has committed, so that the states can come to rest.
func (n *nemesis) recovers(h *client.History) error {
	err := n.converges(h)
	if leader := n.Leader(); err != nil && leader != nil && leader.Stock {
		n.totals.Add("stock raft's own: schedules with a wedged pipeline", 1)
		leader.Unwedge()
		err = n.converges(h)
	}
	if leader := n.Leader(); err != nil && leader != nil && leader.Stock && transfersForEver(leader) {
		n.totals.Add("stock raft's own: schedules with a transfer that never ends", 1)
		leader.Restart() // the cure in docs/limits.md
		err = n.converges(h)
	}
	if leader := n.Leader(); err != nil && leader != nil && slices.ContainsFunc(n.Nodes, (*node).DroppedSnapshot) {
		n.totals.Add("stock raft's own: schedules with a snapshot that its receiver drops", 1)
		_ = leader.Raft().Snapshot().Error() // the cure in docs/limits.md
		err = n.converges(h)
	}
	if leader := n.Leader(); err != nil && leader != nil && slices.ContainsFunc(n.Nodes, func(f *node) bool { return f.Stranded(leader) }) {
		n.totals.Add("stock raft's own: schedules with a follower that has deleted what the leader keeps", 1)
		_ = leader.Raft().Snapshot().Error() // the cure in docs/limits.md
		err = n.converges(h)
	}
	return err
}

func transfersForEver(leader *node) bool {
	return errors.Is(leader.Write("probe", "", time.Second), raft.ErrLeadershipTransferInProgress)
}

// endSnapshotLoops takes the next snapshot for a follower that stock raft leaves behind until then.
func (n *nemesis) endSnapshotLoops() {
	if leader := n.Leader(); leader != nil && slices.ContainsFunc(n.Without(leader), (*node).SnapshotLoops) {
		n.totals.Add("stock raft's own: snapshots taken for a follower whose log ends after the last one", 1)
		n.note("snapshot on %s, for a follower that is sent the last one again and again", leader.ID)
		go leader.Raft().Snapshot()
	}
}

func (n *nemesis) converges(h *client.History) error {
	problem := "no write committed"
	for deadline := time.Now().Add(recoveryLimit); time.Now().Before(deadline); time.Sleep(200 * ms) {
		n.restart() // a leader that has removed itself shuts down
		n.endSnapshotLoops()
		leader := n.Leader()
		if leader == nil || leader.Write("probe", time.Now().String(), time.Second) != nil {
			continue
		}
		h.Stopped.Store(true)
		time.Sleep(400 * ms)
		want := leader.FSM().History()
		behind := slices.IndexFunc(n.Nodes, func(member *node) bool {
			return suffrage(leader, member) != absent && !maps.Equal(member.FSM().History(), want)
		})
		if behind < 0 {
			return nil
		}
		problem = fmt.Sprintf("the state of %s differs from that of the leader %s", n.Nodes[behind].ID, leader.ID)
	}
	for _, each := range n.Nodes {
		n.note("%s: %v", each.ID, each.Raft().Stats())
	}
	return fmt.Errorf("%v after healing, %s", recoveryLimit, problem)
}

// checkReads reports each guard that let a stale read through without an excuse.
//
// A follower may show a write that the leader has yet to apply. Only ReadBarrier makes the leader
// wait for that, so the other guards are not checked against reads on followers.
func (n *nemesis) checkReads(t *testing.T, ops []client.Op) {
	n.checkTogether(t, slices.DeleteFunc(slices.Clone(ops), func(o client.Op) bool { return client.Guards[o.How] != nil }))
	n.checkTogether(t, slices.DeleteFunc(slices.Clone(ops), func(o client.Op) bool { return o.How == client.LeaderRead || o.How == client.FollowerRead }))
}

func (n *nemesis) checkTogether(t *testing.T, ops []client.Op) {
	if register.Linearizable(t, client.Calls(ops)) {
		return
	}
	strict := slices.DeleteFunc(slices.Clone(ops), func(o client.Op) bool { return o.Excuse != "" })
	if register.Linearizable(t, client.Calls(strict)) {
		n.totals.Add("as documented: a stale read where "+ops[register.FirstBadRead(t, client.Calls(ops))].Excuse, 1)
		return
	}
	for !register.Linearizable(t, client.Calls(strict)) {
		bad := strict[register.FirstBadRead(t, client.Calls(strict))]
		t.Errorf("not linearizable: %s on %s read %q at %.3fs", bad.How, bad.Node.ID, bad.Value, bad.At.Sub(n.began).Seconds())
		strict = slices.DeleteFunc(strict, func(o client.Op) bool { return o.How == bad.How })
	}
}
