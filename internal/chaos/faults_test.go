package chaos

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/simcluster"
	"github.com/raftdynatune/raft-dynatune/internal/simnet"
)

const ms = time.Millisecond

type node = simcluster.Node

// A nemesis injects faults, and writes down each one.
type nemesis struct {
	*simcluster.Cluster
	rand     *rand.Rand
	rtt      time.Duration
	began    time.Time
	schedule []string
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (n *nemesis) note(format string, args ...any) {
	n.schedule = append(n.schedule, fmt.Sprintf("%8.3fs ", time.Since(n.began).Seconds())+fmt.Sprintf(format, args...))
}

// victim returns the leader half of the time. It draws the same numbers whoever
// leads, so that the rest of the schedule does not depend on that.
func (n *nemesis) victim() *node {
	victim, wantLeader := oneOf(n.rand, n.Nodes...), n.rand.IntN(2) == 0
	if leader := n.Leader(); leader != nil && wantLeader {
		return leader
	}
	return victim
}

var protocols = map[string]simnet.Proto{"UDP": simnet.UDP, "TCP": simnet.TCP, "both": simnet.Both}

func (n *nemesis) protocol() string { return oneOf(n.rand, "UDP", "TCP", "both", "both", "both") }

// strike injects one fault or repair, and lets some time pass.
func (n *nemesis) strike() {
	oneOf(n.rand,
		n.partition, n.partition, n.maroon, n.maroon, n.cutLinks, n.heal, n.heal, n.heal, n.pause, n.pause, n.crash, n.restart, n.restart,
		n.reshapeLinks, n.slowDisk, n.changeMembers, n.snapshot, n.transfer, n.switchMode,
	)()
	time.Sleep(oneOf(n.rand, 0, 30*ms, 200*ms, 600*ms, 1500*ms, 2500*ms) + time.Duration(n.rand.IntN(20_000))*time.Microsecond)
}

func (n *nemesis) partition() {
	side := []*node{n.victim()}
	for _, other := range n.Nodes {
		if n.rand.IntN(5) == 0 && other != side[0] {
			side = append(side, other)
		}
	}
	n.cut(side, n.protocol(), oneOf(n.rand, "from", "to", "from and to", "from and to"))
}

// maroon leaves the leader alone with the non-voters for a while: the partition
// in which a deposed leader goes on hearing answers.
func (n *nemesis) maroon() {
	if leader := n.Leader(); leader != nil {
		side := slices.DeleteFunc(slices.Clone(n.Nodes), func(other *node) bool {
			return other != leader && suffrage(leader, other) != raft.Nonvoter
		})
		n.cut(side, "both", "from and to")
		time.Sleep(500 * ms)
		n.heal()
	}
}

func (n *nemesis) cut(side []*node, name, direction string) {
	proto := protocols[name]
	var ids []raft.ServerID
	for _, a := range side {
		ids = append(ids, a.ID)
		for _, b := range n.Without(side...) {
			if direction != "to" {
				n.Net.Cut(a.Host, b.Host, proto)
			}
			if direction != "from" {
				n.Net.Cut(b.Host, a.Host, proto)
			}
		}
	}
	n.note("cut %s %s %v", name, direction, ids)
}

func (n *nemesis) cutLinks() {
	for range 1 + n.rand.IntN(3) {
		a, b := n.victim(), n.victim()
		if name := n.protocol(); a != b {
			n.Net.Cut(a.Host, b.Host, protocols[name])
			n.note("cut %s from %s to %s", name, a.ID, b.ID)
		}
	}
}

func (n *nemesis) heal() {
	n.Net.HealAll()
	n.note("heal all cuts")
}

func (n *nemesis) pause() {
	victim, length := n.victim(), oneOf(n.rand, 40*ms, 150*ms, 400*ms, 400*ms, 1200*ms, 3*time.Second)
	victim.Host.Pause()
	time.AfterFunc(length, victim.Host.Resume)
	n.note("pause %s for %v", victim.ID, length)
}

func (n *nemesis) crash() {
	victim := n.victim()
	how := oneOf(n.rand, "crash", "kill", "kill and restart")
	n.note("%s %s", how, victim.ID)
	if how == "crash" {
		victim.Crash()
		return
	}
	victim.Kill()
	if how == "kill and restart" {
		victim.Restart()
	}
}

func (n *nemesis) restart() {
	for _, down := range n.Nodes {
		if !down.Running() {
			n.note("restart %s", down.ID)
			down.Kill()
			down.Restart()
		}
	}
}

func (n *nemesis) reshapeLinks() {
	link := simnet.Link{
		Delay: oneOf(n.rand, n.rtt, n.rtt, ms, 40*ms, 200*ms) / 2, Jitter: oneOf(n.rand, 0, 0, 15*ms),
		Loss: oneOf(n.rand, 0, 0, 0.02, 0.2), Burst: oneOf(n.rand, 0, 4), Duplicate: oneOf(n.rand, 0, 0.1), Reorder: oneOf(n.rand, 0, 0.1),
	}
	n.Net.SetLinks(link)
	n.note("set all links to %+v", link)
}

func (n *nemesis) slowDisk() {
	victim, latency := n.victim(), oneOf(n.rand, 0, 5*ms, 80*ms, 400*ms)
	victim.Disk.SetLatency(latency)
	n.note("disk of %s takes %v", victim.ID, latency)
}

// suffrage returns what one node believes of another, or absent.
func suffrage(believer, of *node) raft.ServerSuffrage {
	servers := believer.Raft().GetConfiguration().Configuration().Servers
	if i := slices.IndexFunc(servers, func(s raft.Server) bool { return s.ID == of.ID }); i >= 0 {
		return servers[i].Suffrage
	}
	return absent
}

const absent raft.ServerSuffrage = -1

// onLeader makes a request that may block while the leader's main loop does.
func (n *nemesis) onLeader(what string, request func(*raft.Raft)) {
	if leader := n.Leader(); leader != nil {
		n.note("%s: %s", leader.ID, what)
		r := leader.Raft()
		go request(r)
	}
}

func (n *nemesis) changeMembers() {
	subject, remove, leader := n.victim(), n.rand.IntN(2) == 0, n.Leader()
	if leader == nil {
		return
	}
	voters := slices.DeleteFunc(slices.Clone(n.Nodes), func(v *node) bool { return suffrage(leader, v) != raft.Voter })
	switch id := string(subject.ID); {
	case !slices.Contains(voters, subject):
		n.onLeader("add voter "+id, func(r *raft.Raft) { r.AddVoter(subject.ID, subject.Addr, 0, time.Second) })
	case len(voters) <= 2:
	case remove:
		n.onLeader("remove "+id, func(r *raft.Raft) { r.RemoveServer(subject.ID, 0, time.Second) })
	default:
		n.onLeader("demote "+id, func(r *raft.Raft) { r.DemoteVoter(subject.ID, 0, time.Second) })
	}
}

func (n *nemesis) snapshot() {
	n.note("snapshot everywhere")
	for _, each := range n.Nodes {
		go each.Raft().Snapshot()
	}
}

func (n *nemesis) transfer() {
	n.onLeader("transfer leadership", func(r *raft.Raft) { r.LeadershipTransfer() })
}

func (n *nemesis) switchMode() {
	victim, mode := n.victim(), oneOf(n.rand, dynatune.ModeOn, dynatune.ModeOn, dynatune.ModeObserve, dynatune.ModeOff)
	if trans := victim.Transport(); trans != nil && trans.SetMode(mode) == nil {
		n.note("set %s to mode %v", victim.ID, mode)
	}
}

// repair undoes every fault.
func (n *nemesis) repair() {
	n.heal()
	n.SetRTT(n.rtt)
	for _, each := range n.Nodes {
		each.Host.Resume()
		each.Disk.Repair()
	}
	n.restart()
}
