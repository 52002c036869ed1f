package fence

import (
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

// strike injects one fault.
func (s *schedule) strike() {
	anyone := oneOf(s.rand, s.Nodes...)
	victim := oneOf(s.rand, s.Leader(), s.Leader(), anyone)
	if victim == nil {
		victim = anyone
	}
	oneOf(s.rand,
		s.maroon, s.maroon, s.coup, s.coup, s.cutLink, s.pause, s.crash, s.bounce, s.transfer, s.transfer,
		s.changeMembers, s.swapAddresses, s.fallBehind, s.fallBehind,
	)(victim)
}

func (s *schedule) other(than *node) *node { return oneOf(s.rand, s.Without(than)...) }

func (s *schedule) maroon(victim *node) { s.cutOff(victim) }

// cutOff cuts a server off, alone or with one other. It returns the rest.
func (s *schedule) cutOff(victim *node) []*node {
	side := []*node{victim}
	if len(s.Nodes) > 3 && s.rand.IntN(2) == 0 {
		side = append(side, s.other(victim))
	}
	for _, a := range side {
		s.note("cut %s off from the majority", a.ID)
		fault.Cut(s.Net, a.Host, s.Without(side...), simnet.Both, fault.BothWays)
	}
	return s.Without(side...)
}

// coup maroons a leader, and at once advises the rest to replace it. Only their promises stand in the way.
func (s *schedule) coup(victim *node) {
	heir := s.other(victim)
	if s.rand.IntN(3) > 0 { // its own promise runs out first, so that the voters' must hold it back
		s.note("%s promises little", heir.ID)
		guardOf(heir.Transport()).Layer.SetTimeout(20 * ms)
		s.sleep(700*ms, 1100*ms)
	}
	term := victim.Raft().CurrentTerm()
	for _, n := range s.cutOff(victim) {
		s.meddler(n).stand(term) // so that its raft forgets the leader, and would vote
	}
	if s.rand.IntN(3) == 0 {
		s.note("%s gives up its term", victim.ID)
		s.meddler(victim).end()
	}
	s.sleep(30*ms+2*s.rtt, 60*ms+2*s.rtt)
	s.note("the majority has stood, and %s stands again", heir.ID)
	s.meddler(heir).stand(term + 2)
}

func (s *schedule) cutLink(victim *node) {
	to, proto := s.other(victim), oneOf(s.rand, simnet.UDP, simnet.TCP, simnet.Both)
	s.note("cut protocol %v from %s to %s", proto, victim.ID, to.ID)
	s.Net.Cut(victim.Host, to.Host, proto)
}

func (s *schedule) pause(victim *node) {
	length := oneOf(s.rand, 150*ms, 400*ms, 1200*ms)
	s.note("pause %s for %v", victim.ID, length)
	victim.Host.Pause()
	time.AfterFunc(length, victim.Host.Resume)
}

func (s *schedule) crash(victim *node) {
	s.note("crash %s", victim.ID)
	victim.Crash()
}

func (s *schedule) bounce(victim *node) {
	s.note("restart %s", victim.ID)
	victim.Kill()
	victim.Restart()
}

// Requests get a goroutine each, since they block while the main loop does.

func (s *schedule) transfer(leader *node) {
	to := s.homes[s.other(leader).Index]
	s.note("%s: transfer leadership to %s", leader.ID, to.ID)
	go leader.Raft().LeadershipTransferToServer(to.ID, to.Address)
}

func (s *schedule) changeMembers(leader *node) {
	r, subject, remove := leader.Raft(), oneOf(s.rand, s.homes...), s.rand.IntN(2) == 0
	voters := slices.DeleteFunc(slices.Clone(r.GetConfiguration().Configuration().Servers), func(v raft.Server) bool { return v.Suffrage != raft.Voter })
	switch {
	case !slices.Contains(voters, subject):
		s.note("%s: add voter %s", leader.ID, subject.ID)
		go r.AddVoter(subject.ID, subject.Address, 0, time.Second)
	case len(voters) <= 2:
	case remove:
		s.note("%s: remove %s", leader.ID, subject.ID)
		go r.RemoveServer(subject.ID, 0, time.Second)
	default:
		s.note("%s: demote %s", leader.ID, subject.ID)
		go r.DemoteVoter(subject.ID, 0, time.Second)
	}
}

func (s *schedule) swapAddresses(victim *node) {
	other := s.other(victim)
	s.note("restart %s and %s at each other's addresses", victim.ID, other.ID)
	s.Reseat(victim, other)
}

// fallBehind leaves a server in need of a snapshot.
func (s *schedule) fallBehind(leader *node) {
	laggard := s.other(leader)
	s.crash(laggard)
	s.sleep(200*ms, 300*ms)
	s.note("snapshot on each server")
	for _, n := range s.Nodes {
		go n.Raft().Snapshot()
	}
	s.sleep(20*ms, 200*ms)
	s.bounce(laggard)
}

// repair undoes every fault.
func (s *schedule) repair() {
	s.note("repair all")
	s.Net.HealAll()
	for _, n := range s.Nodes {
		if home := s.homes[n.Index].Address; n.Addr != home {
			n.Kill()
			n.Stop()
			n.Move(netip.MustParseAddrPort(string(home)).Addr().String())
		}
	}
	for _, n := range s.Nodes {
		if !n.Running() {
			n.Restart()
		}
	}
}
