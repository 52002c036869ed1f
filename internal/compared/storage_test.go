package compared

import (
	"fmt"
	"time"
)

func (p *planner) slowDisk() {
	who, latency := p.anyone(), oneOf(p.rand, 5*ms, 80*ms, 400*ms)
	p.harm(diskSlowed, who, fmt.Sprintf("the disk of %v takes %v", who, latency), func(_ *stage, n *node) func() {
		n.Disk.SetLatency(latency)
		return n.Disk.Repair
	})
}

func (p *planner) hangDisk() {
	who := p.anyone()
	p.harm(diskHung, who, fmt.Sprintf("the disk of %v hangs", who), func(_ *stage, n *node) func() {
		n.Disk.Hang()
		return n.Disk.Repair
	})
}

// fillDisks may strike several at once, since replicas fill their disks at the same pace.
func (p *planner) fillDisks() {
	victims := []role{p.anyone()}
	if p.shape.spare() > 1 && p.rand.IntN(3) > 0 {
		victims = []role{p.follower(), p.anyone()}
	}
	p.makeRoom(len(victims))
	for i, who := range victims {
		p.atOnce = i > 0
		p.harm(diskFilled, who, fmt.Sprintf("the disk of %v fails log writes", who), func(_ *stage, n *node) func() {
			n.Disk.Fill()
			return n.Disk.Repair
		})
	}
}

func (p *planner) lag() {
	who, each := p.anyone(), oneOf(p.rand, 2*writeEvery, 8*writeEvery)
	p.harm(lagged, who, fmt.Sprintf("the state machine of %v takes %v a write", who, each), func(_ *stage, n *node) func() {
		n.FSM().SetApplyTime(each)
		return func() { n.FSM().SetApplyTime(0) }
	})
}

// catchUp keeps a follower away until only a snapshot can bring it up to date.
func (p *planner) catchUp() {
	const slowSize = 3 << 20
	k, text, bandwidth := snapshotted, "take snapshots", 0
	if p.rand.IntN(2) == 0 {
		k, bandwidth, p.shape.snapshotSize = slowSnapshot, oneOf(p.rand, 1<<20, 4<<20), slowSize
		text += fmt.Sprintf(", and limit each uplink to %d MiB/s", bandwidth>>20)
	}
	p.makeRoom(p.shape.spare())
	oneOf(p.rand, p.end, p.isolate)(p.follower())
	p.add(k, nobody, text, func(s *stage, _ *node) {
		time.Sleep(3 * trailingLogs * writeEvery)
		for _, n := range s.Nodes {
			n.Host.SetBandwidth(bandwidth)
			go n.Raft().Snapshot()
		}
	})
	p.mend()
}
