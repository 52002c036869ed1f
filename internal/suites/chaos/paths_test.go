package chaos

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// blockUDP lasts until datagrams have taken the carrier, or are about to. A strike at
// the leader then finds them there.
func (n *nemesis) blockUDP() {
	victims := oneOf(n.rand, n.Nodes, []*node{n.victim()})
	for _, each := range victims {
		n.Net.Isolate(each.Host, simnet.UDP)
	}
	n.did(fault.UDPBlocked, "block UDP of %v", ids(victims))
	n.sleep(700*ms, 3*time.Second)
	n.onLeader(oneOf(n.rand, n.pause, n.crash, n.bounce, n.maroonAwhile, func(*node) {}))()
}

// rekey gives some nodes keys that the rest may lack, until they restart.
func (n *nemesis) rekey() {
	other := []byte("another key for simulated clusters")
	victims, i := oneOf(n.rand, n.Nodes, []*node{n.victim()}), n.rand.IntN(3)
	for _, each := range victims {
		if trans := each.Transport(); trans != nil {
			_ = trans.SetKeys([][][]byte{{simcluster.Key}, {other}, {other, simcluster.Key}}[i]) // they are valid
		}
	}
	n.did(fault.Rekeyed, "give %v keys of set %d", ids(victims), i)
}
