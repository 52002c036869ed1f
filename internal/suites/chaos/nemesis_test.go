package chaos

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/campaign"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/client"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

const ms = time.Millisecond

type node = simcluster.Node

// hostFaults are those that even the default run must do.
var hostFaults = []fault.Kind{
	fault.Restored, fault.RestoreFailed, fault.Relapsed, fault.Recovered, fault.Reverted, fault.Drained, fault.NotifySlowed,
	fault.VotesSlowed,
}

// faults are the others, which a long run must do.
var faults = []fault.Kind{
	fault.Partitioned, fault.LinkCut, fault.Marooned, fault.Thinned, fault.Rejoined, fault.LinksReshaped, fault.Paused, fault.Killed,
	fault.PowerLost, fault.Bounced, fault.WritesLost, fault.DiskSlowed, fault.DiskHung, fault.TimersLate, fault.Usurped,
	fault.StockUsurped, fault.MadeAnew, fault.Reconfigured, fault.Snapshotted, fault.Transferred, fault.ModeSwitched, fault.Upgraded,
	fault.RolledBack, fault.RolledOut, fault.Ambushed, fault.Frozen, fault.ProbesRefused, fault.ProbesAccepted, fault.ProbesDropped,
	fault.DialHung, fault.UDPBlocked, fault.Rekeyed, fault.DiskFilled, fault.DialsCut, fault.StreamsDropped, fault.Reseated,
	fault.ApplyHung,
}

// A nemesis injects faults, and writes down each one.
type nemesis struct {
	*simcluster.Cluster
	shape    shape
	totals   *campaign.Tally
	began    time.Time
	schedule []string

	// seeds gives each strike a rand of its own, so that later strikes do not
	// depend on how many numbers it drew.
	seeds, rand *rand.Rand
	// marked is the node that was last struck. Faults compound, so it is a likely victim.
	marked   *node
	machines []machine // by node
	// keptOn forbids other modes from then on: see keepOn.
	keptOn    bool
	lies      lies
	lapses    []lapse
	transfers transfers
	history   *client.History // that chores add to
	agenda    [][]func()      // what comes before each of the next strikes
	strays    []stray
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func ids(nodes []*node) (list []raft.ServerID) {
	for _, each := range nodes {
		list = append(list, each.ID)
	}
	return list
}

func (n *nemesis) noteAt(at time.Time, format string, args ...any) {
	n.schedule = append(n.schedule, fmt.Sprintf("%8.3fs ", at.Sub(n.began).Seconds())+fmt.Sprintf(format, args...))
}

func (n *nemesis) note(format string, args ...any) { n.noteAt(time.Now(), format, args...) }

func (n *nemesis) did(f fault.Kind, format string, args ...any) {
	n.totals.Did(f)
	n.note(format, args...)
}

func (n *nemesis) chance(p float64) bool { return n.rand.Float64() < p }

func (n *nemesis) sleep(least, most time.Duration) {
	time.Sleep(least + time.Duration(n.rand.Int64N(int64(most-least))))
}

func (n *nemesis) shuffled(nodes []*node) []*node {
	nodes = slices.Clone(nodes)
	n.rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	return nodes
}

// victim favours the leader and the node that was last struck, and marks its choice.
func (n *nemesis) victim() *node {
	anyone := oneOf(n.rand, n.Nodes...)
	if n.marked = oneOf(n.rand, n.Leader(), n.Leader(), n.marked, anyone, anyone); n.marked == nil {
		n.marked = anyone
	}
	return n.marked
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

// peers returns the leader's followers of one suffrage, in random order.
func (n *nemesis) peers(leader *node, want raft.ServerSuffrage) []*node {
	return slices.DeleteFunc(n.shuffled(n.Without(leader)), func(other *node) bool { return suffrage(leader, other) != want })
}

// onLeader aims a move at the leader, if there is one.
func (n *nemesis) onLeader(move func(leader *node)) func() {
	return func() {
		if leader := n.Leader(); leader != nil {
			move(leader)
		}
	}
}

func (n *nemesis) onVictim(move func(victim *node)) func() { return func() { move(n.victim()) } }

// move injects one fault or repair.
func (n *nemesis) move() {
	oneOf(n.rand,
		n.partition, n.partition, n.cutLinks, n.onLeader(n.maroonAwhile), n.onLeader(n.maroonAwhile),
		n.onLeader(func(leader *node) { n.thin(leader) }), n.onVictim(func(v *node) { n.rejoin(v, n.Without(v)) }),
		n.heal, n.heal, n.heal, n.heal, n.reshapeLinks,
		n.onVictim(n.pause), n.onVictim(n.pause), n.onVictim(n.crash), n.onVictim(n.bounce), n.onVictim(n.bounce), n.restart, n.restart,
		n.onVictim(n.slowDisk), n.onVictim(n.hangDisk), n.lateTimers, n.onVictim(n.usurp), n.mislead, n.mislead,
		n.blockUDP, n.blockUDP, n.rekey, n.onVictim(n.fillDisk), n.onVictim(n.cutDials), n.onVictim(n.dropStreams), n.onVictim(n.reseat),
		n.onLeader(n.changeMembers), n.snapshot, n.onLeader(n.transfer), n.onVictim(n.switchMode), n.onVictim(n.switchMode),
		n.onVictim(n.hangApply),
	)()
}

func (n *nemesis) reseed() { n.rand = rand.New(rand.NewPCG(n.seeds.Uint64(), 0)) }

// strike makes one move, and picks the moment for the next.
func (n *nemesis) strike() {
	n.followAgenda()
	n.reseed()
	gap, ambush := oneOf(n.rand, 0, 0, 0, 30*ms, 200*ms, 600*ms, 1500*ms, 2500*ms), n.chance(0.3)
	term := n.lastWon()
	n.move()
	if !ambush {
		n.sleep(gap, gap+oneOf(n.rand, 3*ms, 20*ms))
	} else if e, ok := n.AwaitElection(term, time.Second); ok && e.At.Equal(time.Now()) {
		n.totals.Did(fault.Ambushed)
		time.Sleep(oneOf(n.rand, 0, n.shape.rtt/2, 2*n.shape.rtt))
	}
}

func (n *nemesis) lastWon() (term uint64) {
	for _, e := range n.Elections() {
		term = max(term, e.Term)
	}
	return term
}

// repair undoes every fault.
func (n *nemesis) repair() {
	n.heal()
	n.SetRTT(n.shape.rtt)
	for _, each := range n.Nodes {
		each.Host.Resume()
		each.Host.SetLateness(0)
		each.Disk.Repair()
		each.SetNotifyTime(0)
		n.machines[each.Index].badDisk = false
	}
	n.note("repair all links, disks and timers")
	n.sendHome()
	n.restart()
}
