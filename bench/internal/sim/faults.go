package sim

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

// An incident is one fault in a cluster's life.
type incident struct {
	kind fault.Kind
	// node is unused for a crash or power loss, which strikes whichever node leads.
	// It picks among the followers for a follower's restart, and goes first in a rolling one.
	node       int
	at, length time.Duration
}

type stallSource struct {
	kind               fault.Kind
	every, least, most time.Duration
}

// stallModel is an assumption, which bench/README.md states. Each node has each
// kind at random times, once in every on average, with a length from a Pareto distribution.
var stallModel = []stallSource{
	{fault.Paused, time.Minute, 10 * ms, 10 * time.Second},
	{fault.Frozen, time.Hour, 50 * ms, 10 * time.Second},
	{fault.Lossy, 30 * time.Minute, 200 * ms, 30 * time.Second},
}

// diskModel is an assumption too. A disk stalls whatever else befalls its node.
var diskModel = stallSource{fault.DiskStalled, 10 * time.Minute, 50 * ms, 30 * time.Second}

func (m stallSource) draw(dice *rand.Rand, node int, length time.Duration) (stalls []incident) {
	gap := func() time.Duration { return time.Duration(dice.ExpFloat64() * float64(m.every)) }
	for at := gap(); at < length; at += gap() {
		lasts := min(float64(m.least)/math.Pow(1-dice.Float64(), 1/paretoShape), float64(m.most))
		stalls = append(stalls, incident{m.kind, node, at, time.Duration(lasts)})
	}
	return stalls
}

const (
	diskStreams  = 1 << 32 // beyond those of stallModel
	paretoShape  = 1.5
	burstLoss    = 0.3
	burstRun     = 4
	failureEvery = 15 * time.Minute
	crashDown    = 5 * time.Second
	powerDown    = time.Minute
)

// drawFaults returns the faults that begin within length, in order. Each source has
// a random stream of its own, so that a shorter life is the start of a longer one.
func drawFaults(seed uint64, nodes int, length time.Duration) (faults []incident) {
	for node := range nodes {
		var stalls []incident
		for i, m := range stallModel {
			stalls = append(stalls, m.draw(rand.New(rand.NewPCG(seed, uint64(1+node*len(stallModel)+i))), node, length)...)
		}
		// A node has one stall at a time, so that the end of one cuts no other short.
		var free time.Duration
		for _, f := range inOrder(stalls) {
			if f.at > free {
				faults, free = append(faults, f), f.at+f.length
			}
		}
		faults = append(faults, diskModel.draw(rand.New(rand.NewPCG(seed, diskStreams+uint64(node))), node, length)...)
	}

	dice := rand.New(rand.NewPCG(seed, 0))
	for slot := 0; ; slot++ {
		// The middle half of the slot leaves each failed node time to come back.
		f := incident{kind: fault.Killed, at: time.Duration(slot)*failureEvery + failureEvery/4 + time.Duration(dice.Int64N(int64(failureEvery/2))), length: crashDown}
		if slot%2 == 1 {
			f.kind, f.length = fault.PowerLost, powerDown
		}
		if f.at >= length {
			return inOrder(faults)
		}
		faults = append(faults, f)
	}
}

const (
	// restartStream is a random stream that no stall uses, so restarts leave the other faults as they are.
	restartStream = math.MaxUint64
	// A restarted server is down for up to restartDown, and has restartRest to rejoin.
	restartDown = 5 * time.Second
	restartRest = 10 * time.Second
)

// drawRestarts returns the restarts that begin within length, in order. They keep clear of
// the failures: each slot begins with a rolling restart or one of all servers, by turns,
// and ends with the restart of a follower.
func drawRestarts(seed uint64, nodes int, length time.Duration) (restarts []incident) {
	dice := rand.New(rand.NewPCG(seed, restartStream))
	draw := func(kind fault.Kind, from time.Duration) incident {
		return incident{kind, dice.IntN(nodes), from + time.Duration(dice.Int64N(int64(time.Minute))), time.Duration(dice.Int64N(int64(restartDown)))}
	}
	for slot := range int(length/failureEvery) + 1 {
		kind, start := fault.BouncedInTurn, time.Duration(slot)*failureEvery
		if slot%2 == 1 {
			kind = fault.BouncedTogether
		}
		restarts = append(restarts, draw(kind, start+time.Minute), draw(fault.Bounced, start+failureEvery-2*time.Minute))
	}
	return slices.DeleteFunc(restarts, func(f incident) bool { return f.at >= length })
}

func inOrder(faults []incident) []incident {
	slices.SortStableFunc(faults, func(a, b incident) int { return cmp.Compare(a.at, b.at) })
	return faults
}
