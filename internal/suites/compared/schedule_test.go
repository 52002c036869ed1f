package compared

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

const episodes = 2

// A schedule is drawn in full before it runs, so both sides get the same one.
type schedule struct {
	seed     uint64
	shape    shape
	episodes []episode
}

// An episode starts from a whole group and makes its moves. Their faults then stand for
// at least hold, and until writes commit. A quorum of voters is always left unharmed,
// but for moves that end by themselves within seconds. Then everything is repaired.
type episode struct {
	moves []move
	hold  time.Duration
}

// A move injects or mends one fault.
type move struct {
	after time.Duration // since the last move
	kind  fault.Kind    // empty for a mend
	text  string
	aim   role
	do    func(s *stage, target *node)
}

// A role names a node by what it is when the move is made, since the two sides elect
// different leaders. Roles from zero up are the unharmed followers: see stage.followers.
type role int

const (
	nobody       role = -2
	theLeader    role = -1
	nextFollower role = 0
)

func (r role) String() string {
	if r == theLeader {
		return "the leader"
	}
	return fmt.Sprint("follower ", int(r)+1)
}

func (s schedule) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "seed %d: %v", s.seed, s.shape)
	for i, e := range s.episodes {
		fmt.Fprintf(&text, "\nepisode %d", i+1)
		for j, m := range e.moves {
			fmt.Fprintf(&text, "\n  move %d, after %v: %s", j+1, m.after, m.text)
		}
		fmt.Fprintf(&text, "\n  the faults stand for at least %v", e.hold)
	}
	return text.String()
}

func drawSchedule(seed uint64) schedule {
	r := rand.New(rand.NewPCG(seed, 1))
	s := schedule{seed: seed, shape: drawShape(r)}
	s.shape.rebalance = drawRebalance(seed)
	s.shape.monotonic, s.shape.batching = drawStorage(seed)
	later := rand.New(rand.NewPCG(seed, 4)) // a stream of its own
	s.shape.evidence, s.shape.unguarded = later.IntN(2) == 0, later.IntN(5) == 0
	round, turn := int(seed)/len(openings), int(seed)%len(openings)
	for e := range episodes {
		p := &planner{rand: r, shape: s.shape}
		for i := range oneOf(r, 1, 2, 2, 3) {
			if i == 0 && e == round%episodes {
				openings[turn](p)
			} else {
				oneOf(r, repertoire...)(p)
			}
			if len(p.standing) > 0 && r.IntN(4) == 0 {
				p.mend()
			}
		}
		if p.rand = later; later.IntN(4) == 0 {
			oneOf(later, (*planner).stallDisks, (*planner).stallMachines)(p)
		}
		hold := oneOf(r, 2*time.Second, 2*time.Second, 2*time.Second, 12*time.Second)
		if r.IntN(30) == 0 { // long enough for connections to pile up
			hold = time.Minute
		}
		s.episodes = append(s.episodes, episode{p.moves, hold})
	}
	return s
}

// A planner draws one episode, and keeps count of the voters that it has harmed.
type planner struct {
	rand     *rand.Rand
	shape    shape
	moves    []move
	standing []int // the moves whose harm has not been mended
	atOnce   bool  // the next move follows the last with no gap
	reseated bool
}

func (p *planner) add(k fault.Kind, aim role, text string, do func(*stage, *node)) {
	after := oneOf(p.rand, 0, 30*ms, 200*ms, time.Second, time.Second, 3*time.Second)
	if len(p.moves) == 0 || p.atOnce {
		after, p.atOnce = 0, false
	}
	p.moves = append(p.moves, move{after, k, text, aim, do})
}

// harm adds a move after which its target may be of no use to a quorum, until undo.
func (p *planner) harm(k fault.Kind, aim role, text string, do func(*stage, *node) (undo func())) {
	p.makeRoom(1)
	i := len(p.moves)
	p.standing = append(p.standing, i)
	p.add(k, aim, text, func(s *stage, target *node) { s.harms = append(s.harms, harm{i, target, do(s, target)}) })
}

// makeRoom mends faults until a quorum can spare so many more voters.
func (p *planner) makeRoom(voters int) {
	for len(p.standing)+voters > p.shape.spare() {
		p.mend()
	}
}

// mend undoes the oldest harm.
func (p *planner) mend() {
	i := p.standing[0]
	p.standing = slices.Delete(p.standing, 0, 1)
	p.add("", nobody, fmt.Sprint("mend move ", i+1), func(s *stage, _ *node) { s.mend(i) })
}

func (p *planner) follower() role {
	return oneOf(p.rand, nextFollower, role(p.rand.IntN(p.shape.voters-1)))
}

func (p *planner) anyone() role { return oneOf(p.rand, theLeader, p.follower()) }
