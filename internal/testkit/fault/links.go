package fault

import "github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"

// A Direction is that of a cut, as its victim sees it.
type Direction string

// Each reads well before the victim's name.
const (
	Outward  Direction = "from"
	Inward   Direction = "to"
	BothWays Direction = "from and to"
)

// Cut drops what passes between a host and the others.
func Cut(net *simnet.Network, victim *simnet.Host, others []*node, proto simnet.Proto, way Direction) {
	for _, other := range others {
		if way != Inward {
			net.Cut(victim, other.Host, proto)
		}
		if way != Outward {
			net.Cut(other.Host, victim, proto)
		}
	}
}

// Heal ends every cut between a host and the others.
func Heal(net *simnet.Network, victim *simnet.Host, others []*node) {
	for _, other := range others {
		net.Heal(victim, other.Host, simnet.Both)
		net.Heal(other.Host, victim, simnet.Both)
	}
}

// DropStreams silently kills the connections between a host and the others.
func DropStreams(net *simnet.Network, victim *simnet.Host, others []*node) {
	for _, other := range others {
		net.DropStreams(victim, other.Host)
	}
}
