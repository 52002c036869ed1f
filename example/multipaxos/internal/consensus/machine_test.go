package consensus

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

// A group is a set of machines and the messages between them.
type group struct {
	machines []*Machine
	disks    []State
	flying   []Message
	chosen   []string
	conflict error
	// tamper, if set, breaks the protocol by changing messages.
	tamper func(*Message)
}

func newGroup(size int) *group {
	g := &group{disks: make([]State, size)}
	for id := range size {
		g.machines = append(g.machines, New(id, size, State{}))
	}
	return g
}

func (g *group) restart(id int) { g.machines[id] = New(id, len(g.machines), g.disks[id]) }

func (g *group) flush(id int) {
	out := g.machines[id].Flush()
	if s := out.Save; s != nil {
		g.disks[id] = State{s.View, s.Decided, append(g.disks[id].Slots, s.Slots...)}
	}
	for _, msg := range out.Messages {
		if g.tamper != nil {
			g.tamper(&msg)
		}
		g.flying = append(g.flying, msg)
	}
	for _, s := range out.Decided {
		if s.Index == uint64(len(g.chosen)) {
			g.chosen = append(g.chosen, string(s.Value))
		} else if g.chosen[s.Index] != string(s.Value) {
			g.conflict = fmt.Errorf("slot %d was decided as %q and as %q", s.Index, g.chosen[s.Index], s.Value)
		}
	}
}

func (g *group) do(id int, act func(*Machine)) {
	act(g.machines[id])
	g.flush(id)
}

// deliver runs until no message is left. It loses those to anyone not listed.
func (g *group) deliver(to ...int) {
	for ; len(g.flying) > 0; g.flying = g.flying[1:] {
		if msg := g.flying[0]; slices.Contains(to, msg.To) {
			g.do(msg.To, func(m *Machine) { m.Step(msg) })
		}
	}
}

func (g *group) observe(id int, v Verdict) { g.do(id, func(m *Machine) { m.Observe(v) }) }
func (g *group) propose(id int, v string)  { g.do(id, func(m *Machine) { m.Propose([]byte(v)) }) }

func (g *group) elect(id int, voters ...int) {
	g.observe(id, Verdict{Stand: true, Agreed: true})
	g.deliver(append(voters, id)...)
}

func (g *group) wantChosen(t *testing.T, want ...string) {
	t.Helper()
	if g.conflict != nil || !slices.Equal(g.chosen, want) {
		t.Errorf("decided %q, want %q; conflict: %v", g.chosen, want, g.conflict)
	}
}

func TestRecoveryKeepsValuesAndFillsGaps(t *testing.T) {
	g := newGroup(3)
	g.elect(1, 0, 2)
	g.propose(1, "lost")
	g.deliver()
	g.propose(1, "kept")
	g.deliver(0)
	g.elect(2, 0)
	g.propose(0, "new")
	g.deliver(0, 2)
	g.wantChosen(t, "", "kept", "new")

	g.do(2, (*Machine).Tick)
	g.deliver(0, 1, 2)
	if old := g.machines[1]; old.decided != 3 || g.conflict != nil {
		t.Errorf("the old leader has decided %d slots; conflict: %v", old.decided, g.conflict)
	}
}

func TestRecoveryPrefersTheLatestView(t *testing.T) {
	g := newGroup(3)
	g.elect(1, 0, 2)
	g.propose(1, "early")
	g.deliver()
	g.elect(2, 0)
	g.propose(2, "late")
	g.deliver(0)
	g.do(1, func(m *Machine) { m.Join(2) })
	g.elect(1, 0)
	g.wantChosen(t, "late")
}

// Replicas differ in what they know to be decided when a leader fails.
func TestNewLeaderStartsWhereEachFollowerStands(t *testing.T) {
	g := newGroup(5)
	g.elect(1, 0, 2, 3, 4)
	g.propose(1, "value")
	g.deliver(0, 2, 1)
	g.restart(0)
	g.observe(2, Verdict{Stand: true, Agreed: true})
	for len(g.flying) > 0 { // no rewind may depend on an answer
		msg := g.flying[0]
		if g.flying = g.flying[1:]; msg.Kind != Accepted && msg.To != 1 {
			g.do(msg.To, func(m *Machine) { m.Step(msg) })
		}
	}
	for _, id := range []int{0, 3, 4} {
		if g.machines[id].decided != 1 {
			t.Errorf("replica %d has not learned the value", id)
		}
	}
}

func TestBidBindsNobodyUntilAQuorumAgrees(t *testing.T) {
	g := newGroup(5)
	g.elect(1, 0, 2, 3, 4)
	g.observe(4, Verdict{Stand: true})
	g.deliver(0, 1, 2, 3, 4)
	for id, m := range g.machines {
		if g.observe(id, Verdict{}); m.View() != 1 || g.disks[id].View != 1 {
			t.Errorf("replica %d has left view 1", id)
		}
	}
	// The bid is there already, so the promises are the only messages needed.
	g.observe(0, Verdict{Agreed: true})
	g.observe(2, Verdict{Agreed: true})
	g.deliver(4)
	if m := g.machines[4]; m.Role() != Leader || m.View() != 4 {
		t.Errorf("the bidder has role %d in view %d", m.Role(), m.View())
	}
}

func TestOldBidLapses(t *testing.T) {
	g := newGroup(3)
	g.observe(2, Verdict{Stand: true})
	g.deliver(1)
	for range bidTicks {
		g.do(1, (*Machine).Tick)
	}
	if g.observe(1, Verdict{Agreed: true}); g.machines[1].View() != 0 {
		t.Error("a bid that was not repeated was granted")
	}
}

func TestRestartedLeaderDoesNotResume(t *testing.T) {
	g := newGroup(3)
	g.elect(1, 0, 2)
	g.restart(1)
	g.do(1, func(m *Machine) { m.Step(Message{From: 0, Kind: Promise, View: 1}) })
	if g.propose(1, "value"); g.machines[1].Role() != Follower || len(g.flying) > 0 {
		t.Errorf("it has role %d and sent %+v", g.machines[1].Role(), g.flying)
	}
}

func TestLongLogIsRecoveredInPieces(t *testing.T) {
	g := newGroup(3)
	g.tamper = func(msg *Message) {
		if b := msg.Append(nil); len(b) > MaxMessage {
			t.Errorf("a message has %d bytes", len(b))
		} else if _, err := Parse(b); err != nil {
			t.Error(err)
		}
	}
	g.elect(1, 0, 2)
	var want []string
	for i := range 3 * window {
		if want = append(want, strconv.Itoa(i)); i < 8 {
			want[i] = string(make([]byte, MaxValue-i%2))
		}
		g.propose(1, want[i])
	}
	g.deliver(0, 1)
	g.elect(2, 0)
	if got := g.machines[2].decided; got != 3*window || g.conflict != nil || !slices.Equal(g.chosen, want) {
		t.Errorf("the new leader decided %d slots; conflict: %v", got, g.conflict)
	}
}

// abuse gives a group an arbitrary detector, and a network that loses, repeats
// and reorders without bound. Replicas restart, also with work unsaved.
func (g *group) abuse(seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	for step := range 1500 {
		id := random.IntN(len(g.machines))
		switch n := random.IntN(100); {
		case n < 78 && len(g.flying) > 0:
			i := len(g.flying) - 1 - random.IntN(min(len(g.flying), 1<<random.IntN(8)))
			msg := g.flying[i]
			if random.IntN(10) > 0 {
				g.flying = slices.Delete(g.flying, i, i+1)
			}
			id = msg.To
			g.machines[id].Step(msg)
		case n < 88:
			g.machines[id].Propose([]byte(strconv.Itoa(step)))
		case n < 94:
			g.machines[id].Tick()
		case n < 99:
			g.machines[id].Observe(Verdict{Stand: random.IntN(2) == 0, Agreed: random.IntN(2) == 0})
		default:
			g.restart(id)
		}
		if random.IntN(5) > 0 {
			g.flush(id)
		}
	}
}

const abuseSeeds = 500

func TestNoSlotIsDecidedTwice(t *testing.T) {
	decided := 0
	for seed := range uint64(abuseSeeds) {
		g := newGroup(3 + int(seed%3))
		if g.abuse(seed); g.conflict != nil {
			t.Fatalf("seed %d: %v", seed, g.conflict)
		}
		decided += len(g.chosen)
	}
	if t.Logf("%d slots decided", decided); decided < 10*abuseSeeds {
		t.Error("too few for the check to mean anything")
	}
}

func TestBrokenProtocolsAreCaught(t *testing.T) {
	for name, tamper := range map[string]func(*Message){
		"promises carry no values": func(m *Message) {
			if m.Kind == Promise {
				m.Entries = nil
			}
		},
		"promises carry no views": func(m *Message) {
			for i := range m.Entries {
				m.Entries[i].View = 1
			}
		},
		"slots count as accepted across a gap": func(m *Message) {
			if m.Kind == Accepted {
				m.Through = max(m.Through, m.First)
			}
		},
	} {
		caught := false
		for seed := uint64(0); seed < abuseSeeds && !caught; seed++ {
			g := newGroup(3 + int(seed%3))
			g.tamper = tamper
			g.abuse(seed)
			caught = g.conflict != nil
		}
		if !caught {
			t.Errorf("no conflict is found when %s", name)
		}
	}
}
