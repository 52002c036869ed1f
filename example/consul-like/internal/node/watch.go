package node

import (
	"math"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
)

const (
	tickEvery   = 20 * time.Millisecond
	sampleEvery = 250 * time.Millisecond
	// Samples are counted and not timed, so that a pause of the process pushes out none.
	samplesKept = 6
)

// watch notices the node's pauses and samples the plugin's status, until the node is closed.
func (n *Node) watch() {
	ticks, samples := time.Tick(tickEvery), time.Tick(sampleEvery)
	for {
		select {
		case <-n.closed:
			return
		case <-ticks:
			n.disk.stalls.tick(n.standing())
		case <-samples:
			if n.plugin != nil {
				n.trend.sample(n.plugin.Status())
			}
		}
	}
}

func (n *Node) standing() Standing {
	s := Standing{Term: n.raft.CurrentTerm(), Led: n.raft.State() == raft.Leader}
	for _, m := range n.Members() {
		if m.Voter {
			s.Voters++
			s.Voter = s.Voter || m.Name == n.conf.Name
		}
	}
	return s
}

// Lately is the best that the plugin has said in the last second and a half. Each
// election and each short stall shakes its figures, which would make a page flicker.
type Lately struct {
	Armed bool
	// FailureTolerance sets no limit if it was unknown at some time.
	FailureTolerance int
}

// Learned says when each allowance last grew.
type Learned struct{ Pause, Freeze time.Time }

// A trend is what the samples of the plugin's status show.
type trend struct {
	mu         sync.Mutex
	samples    []Lately
	allowances heartbeat.Allowances
	learned    Learned
}

func latelyOf(s dynatune.Status) Lately {
	if !s.FailureToleranceKnown {
		return Lately{s.Armed, math.MaxInt32}
	}
	return Lately{s.Armed, s.FailureTolerance}
}

func (t *trend) sample(s dynatune.Status) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.samples = append(t.samples[max(0, len(t.samples)-samplesKept+1):], latelyOf(s))
	t.learned, t.allowances = t.learnedBy(s), s.Allowances
}

// with returns the trend up to a status that is newer than the samples.
func (t *trend) with(s dynatune.Status) (*Lately, Learned) {
	t.mu.Lock()
	defer t.mu.Unlock()
	best := latelyOf(s)
	for _, sample := range t.samples {
		best = Lately{best.Armed || sample.Armed, max(best.FailureTolerance, sample.FailureTolerance)}
	}
	return &best, t.learnedBy(s)
}

// learnedBy is called with the lock held.
func (t *trend) learnedBy(s dynatune.Status) Learned {
	learned := t.learned
	if s.Allowances.Pause > t.allowances.Pause {
		learned.Pause = time.Now()
	}
	if s.Allowances.Freeze > t.allowances.Freeze {
		learned.Freeze = time.Now()
	}
	return learned
}
