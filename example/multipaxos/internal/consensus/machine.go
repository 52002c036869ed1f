// Package consensus is Multi-Paxos as a state machine with no clock, I/O or
// goroutine. The caller feeds it messages, ticks and the failure detector's
// verdicts, and carries out what [Machine.Flush] returns.
//
// Views are the ballots, and replica v mod n owns view v. View 0 is never led.
// Safety rests on the stored state alone, whatever the detector says.
package consensus

import "slices"

const (
	// MaxValue is the size of the largest value, in bytes.
	MaxValue = 128 << 10
	// window is how many slots may be under way to one follower, and the most
	// that one message carries.
	window = 1024
	// maxBatch is the size at which a message takes no further entry.
	maxBatch = 256 << 10
	// maxBacklog is how many undecided values a leader takes on.
	maxBacklog = 4 * window
)

// An Entry is what an acceptor holds for one slot.
type Entry struct {
	// View is the view in which Value was accepted, or 0 if none has been.
	View uint64
	// Value is empty for a no-op.
	Value []byte
}

// A Slot is an entry and its place in the log.
type Slot struct {
	Index uint64
	Entry
}

// State is an acceptor's durable state, or a change to it.
type State struct {
	// View is the promise: nothing of an earlier view is accepted.
	View uint64
	// Decided is how many slots, from 0, are known to hold their final value.
	Decided uint64
	// Slots are the accepted entries. Of two for one index the later counts.
	Slots []Slot
}

// Output is the work that a machine hands to its caller.
type Output struct {
	// Save, if not nil, must be durable before anything else here is acted on.
	Save     *State
	Messages []Message
	// Decided are the newly decided slots, in order.
	Decided []Slot
	// Contact says that this replica, as owner of its view, is getting answers:
	// from a quorum since the last Contact, or with news for its recovery.
	Contact bool
}

// A Role is what a replica does in its view.
type Role uint8

const (
	// Follower accepts what the view's owner proposes. An owner that has
	// restarted is one too: it no longer knows what it was proposing.
	Follower Role = iota
	// Candidate owns the view and has no promise from another replica yet.
	Candidate
	// Recovering has some promises, but not yet the logs of a quorum.
	Recovering
	// Leader proposes values.
	Leader
)

// A Machine is one replica's acceptor, proposer and learner.
type Machine struct {
	id, size int

	view    uint64 // never falls
	log     []Entry
	decided uint64 // log[:decided] is final
	through uint64 // log[decided:through] was accepted in view

	role      Role
	peers     []peer   // by ID, while role is not Follower
	recovered []Entry  // the latest entries reported, from slot decided on
	waiting   [][]byte // proposed before the recovery was over

	bidding bool  // has asked for its next view since the last tick
	bids    []bid // by ID

	out       Output
	delivered uint64 // slots handed out as decided
}

// New returns replica id of size replicas, in the state that it last saved.
// The first Flush delivers the decided slots again.
func New(id, size int, saved State) *Machine {
	m := &Machine{id: id, size: size, view: saved.View, bids: make([]bid, size)}
	for _, s := range saved.Slots {
		m.log = put(m.log, s.Index, s.Entry)
	}
	m.decided, m.through = saved.Decided, saved.Decided
	return m
}

// View returns the highest view that the replica has joined.
func (m *Machine) View() uint64 { return m.view }

// Owner returns the only replica that may lead the present view.
func (m *Machine) Owner() int { return m.ownerOf(m.view) }

// Role returns the replica's role in the present view.
func (m *Machine) Role() Role { return m.role }

func (m *Machine) ownerOf(view uint64) int { return int(view % uint64(m.size)) }
func (m *Machine) quorum() int             { return m.size/2 + 1 }
func (m *Machine) end() uint64             { return uint64(len(m.log)) }

// Step handles a message. Messages may be lost, repeated and reordered.
func (m *Machine) Step(msg Message) {
	if msg.From < 0 || msg.From >= m.size || msg.From == m.id {
		return
	}
	m.Join(msg.View)
	switch {
	case msg.Kind == Prepare && msg.Ballot == m.view:
		m.promise(msg.From, msg.First)
	case msg.Kind == Notice:
	case msg.View < m.view:
		m.send(msg.From, Message{Kind: Notice})
	case msg.Kind == Prepare:
		m.holdBid(msg)
	case msg.Kind == Promise:
		m.recover(msg)
	case msg.Kind == Accept:
		m.accept(msg)
	case msg.Kind == Accepted:
		m.accepted(msg)
	case msg.Kind == Forward && m.role != Follower:
		for _, e := range msg.Entries {
			m.Propose(e.Value)
		}
	}
}

// Tick repeats whatever may have been lost. Call it a few times a second.
func (m *Machine) Tick() {
	m.ageBids()
	for id := range m.peers {
		switch p := &m.peers[id]; {
		case id == m.id:
		case m.role == Leader:
			p.probe = true
		case !p.promised:
			m.prepare(id, m.view, p.next)
		}
	}
}

// Flush returns what the calls since the last Flush have left to do.
func (m *Machine) Flush() Output {
	if m.role == Leader {
		m.replicate()
	}
	out := m.out
	m.out = Output{}
	if out.Save != nil {
		// Decided alone is never worth a write: it can be learned again.
		out.Save.View, out.Save.Decided = m.view, m.decided
	}
	for ; m.delivered < m.decided; m.delivered++ {
		out.Decided = append(out.Decided, Slot{m.delivered, m.log[m.delivered]})
	}
	return out
}

func (m *Machine) send(to int, msg Message) {
	msg.From, msg.To, msg.View = m.id, to, m.view
	m.out.Messages = append(m.out.Messages, msg)
}

func (m *Machine) unsaved() *State {
	if m.out.Save == nil {
		m.out.Save = new(State)
	}
	return m.out.Save
}

// store accepts a value in the present view.
func (m *Machine) store(index uint64, value []byte) {
	e := Entry{m.view, value}
	m.log = put(m.log, index, e)
	save := m.unsaved()
	save.Slots = append(save.Slots, Slot{index, e})
}

// batch returns a copy of as much of log[from:to] as one message holds.
func (m *Machine) batch(from, to uint64) []Entry {
	to = min(to, m.end(), from+window)
	if from >= to {
		return nil
	}
	end := from
	for size := 0; end < to && size < maxBatch; end++ {
		size += len(m.log[end].Value)
	}
	return slices.Clone(m.log[from:end])
}

func put(log []Entry, index uint64, e Entry) []Entry {
	for uint64(len(log)) <= index {
		log = append(log, Entry{})
	}
	log[index] = e
	return log
}
