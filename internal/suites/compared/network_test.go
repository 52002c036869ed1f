package compared

import (
	"fmt"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// A cut is kept so that healing one leaves those that overlap it.
type cut struct {
	victim *simnet.Host
	others []*node
	proto  simnet.Proto
	way    fault.Direction
}

func (s *stage) cut(victim *node, others []*node, proto simnet.Proto, way fault.Direction) (heal func()) {
	c := &cut{victim.Host, others, proto, way}
	s.cuts = append(s.cuts, c)
	s.applyCuts()
	return func() {
		s.cuts = slices.DeleteFunc(s.cuts, func(other *cut) bool { return other == c })
		s.applyCuts()
	}
}

func (s *stage) applyCuts() {
	s.Net.HealAll()
	for _, c := range s.cuts {
		fault.Cut(s.Net, c.victim, c.others, c.proto, c.way)
	}
}

func (p *planner) cutOff(k fault.Kind, who role, what string, proto simnet.Proto, way fault.Direction) {
	p.harm(k, who, fmt.Sprintf("cut %s %s %v", what, way, who), func(s *stage, n *node) func() {
		if proto&simnet.TCP != 0 {
			s.allowSpareConnections(who)
		}
		if who == theLeader && proto == simnet.TCP {
			s.allowBlockedTCP()
		}
		st := s.beginStall()
		heal := s.cut(n, s.Without(n), proto, way)
		return func() {
			heal()
			length := time.Since(st.began)
			if who == theLeader && proto == simnet.Both { // to the followers it was a silent host
				s.allowStall(st, fault.Frozen, length)
			}
		}
	})
}

func (p *planner) partition() { p.isolate(p.anyone()) }

func (p *planner) isolate(who role) {
	p.cutOff(fault.Partitioned, who, "everything", simnet.Both, fault.BothWays)
}

// silence leaves a follower in touch with everyone, but its answers never reach the leader.
func (p *planner) silence(who role) {
	p.harm(fault.LinkCut, who, fmt.Sprintf("cut everything from %v to the leader", who), func(s *stage, n *node) func() {
		s.allowSpareConnections(who)
		leader, way := s.lastCommit().leader, fault.Outward
		if slices.Contains(s.shape.stock, leader.Index) { // it cannot tell Drain whom it hears
			way = fault.BothWays
		}
		return s.cut(n, []*node{leader}, simnet.Both, way)
	})
}

func (p *planner) cutPartly() {
	if p.rand.IntN(3) == 0 {
		p.cutOff(fault.TCPCut, p.anyone(), "TCP", simnet.TCP, oneOf(p.rand, fault.Outward, fault.Inward, fault.BothWays))
	} else {
		p.cutOff(fault.CutOneWay, p.anyone(), "everything", simnet.Both, oneOf(p.rand, fault.Outward, fault.Inward))
	}
}

func (p *planner) cutDials() {
	p.cutOff(fault.DialsCut, p.anyone(), "dials", simnet.Dials, oneOf(p.rand, fault.Outward, fault.Inward, fault.BothWays))
}

func (p *planner) cutLink() {
	who, way := p.anyone(), oneOf(p.rand, fault.Outward, fault.Inward, fault.BothWays)
	p.harm(fault.LinkCut, who, fmt.Sprintf("cut everything %s %v, on its link to the next follower", way, who), func(s *stage, n *node) func() {
		others := slices.DeleteFunc(s.followers(), func(other *node) bool { return other == n })
		if who == theLeader {
			s.allowSpareConnections(nextFollower)
		}
		return s.cut(n, others[:1], simnet.Both, way)
	})
}

func (p *planner) blink() {
	length := oneOf(p.rand, 100*ms, 400*ms, 2*time.Second)
	p.add(fault.Blinked, nobody, fmt.Sprint("cut the whole network for ", length), func(s *stage, _ *node) {
		for _, n := range s.Nodes {
			s.Net.Isolate(n.Host, simnet.Both)
		}
		s.allowSpareConnections(nobody)
		time.Sleep(length)
		s.applyCuts()
	})
}

func (p *planner) blockUDP() {
	who := oneOf(p.rand, nobody, p.anyone())
	p.add(fault.UDPBlocked, who, "block UDP of "+orEveryNode(who), func(s *stage, target *node) {
		for _, n := range s.orEveryNode(target) {
			s.cut(n, s.Without(n), simnet.UDP, fault.BothWays)
		}
		s.allowHandshake()
		s.allowSpareConnections(nobody)
	})
}

func (p *planner) dropStreams() {
	who := oneOf(p.rand, nobody, p.anyone(), p.anyone())
	p.add(fault.StreamsDropped, who, "drop the streams of "+orEveryNode(who), func(s *stage, target *node) {
		victims := s.orEveryNode(target)
		for _, n := range victims {
			fault.DropStreams(s.Net, n.Host, s.Without(n))
		}
		s.allowRewarming(len(victims))
		s.allowDeadPool()
		s.deadSnapshot = s.deadSnapshot || time.Since(s.bulkBegan) < 3*time.Second
		s.allowSpareConnections(who)
		if who == nobody || who == theLeader {
			s.leaderDropped = time.Now()
			s.allowBlockedTCP()
		}
	})
}

func orEveryNode(who role) string {
	if who == nobody {
		return "every node"
	}
	return who.String()
}

func (s *stage) orEveryNode(target *node) []*node {
	if target == nil {
		return s.Nodes
	}
	return []*node{target}
}

func (p *planner) losePackets() {
	loss, burst := oneOf(p.rand, 0.01, 0.03, 0.1), oneOf(p.rand, 1, 4)
	p.add(fault.Lossy, nobody, fmt.Sprintf("lose %.0f%% of packets, in runs of %d", 100*loss, burst), func(s *stage, _ *node) {
		s.link.Loss, s.link.Burst = loss, burst
		if time.Since(s.leaderBlocked) < s.shape.lease() { // the leader has yet to step down
			s.allowBlockedTCP()
		}
		s.applyLink()
		s.allowSpareConnections(nobody)
	})
}

func (p *planner) stepRTT() {
	rtt := p.shape.rtt + oneOf(p.rand, 40*ms, 150*ms, 300*ms)
	p.add(fault.RTTStepped, nobody, fmt.Sprint("the round trip steps to ", rtt), func(s *stage, _ *node) {
		s.link.Delay = rtt / 2
		s.applyLink()
		if rtt > s.shape.lease()*3/4 { // the gate has to refuse
			s.allowWait(rttStep, 2*rtt)
		} else {
			s.allowWait(rttStep, rtt)
		}
		if len(s.cuts) > 0 {
			s.allowStall(s.beginStall(), fault.RTTStepped, rtt/2)
		}
		s.allowSpareConnections(nobody)
	})
}
