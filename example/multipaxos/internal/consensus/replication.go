package consensus

import "slices"

// peer is what the owner of a view knows about one replica.
type peer struct {
	// next is the first slot not yet recovered from it, and later the first
	// not yet sent to it.
	next     uint64
	promised bool // nothing more is wanted of its promise

	through uint64 // each slot below is decided, or accepted by it in this view
	told    uint64 // the count of decided slots that it was last sent
	round   uint64 // counts rewinds of next, so that one gap causes only one
	probe   bool   // it is owed an Accept, even an empty one
	heard   bool   // since the last Contact
}

// rewind starts sending again, from the first slot that the replica lacks.
func (p *peer) rewind() {
	p.next, p.probe = p.through, true
	p.round++
}

func (m *Machine) count(is func(peer) bool) (n int) {
	for _, p := range m.peers {
		if is(p) {
			n++
		}
	}
	return n
}

// Propose tries to get a value of 1 to [MaxValue] bytes decided. It may be
// dropped, so the caller repeats it, and must expect it in several slots.
func (m *Machine) Propose(value []byte) {
	switch {
	case m.role == Leader:
		if m.end()-m.decided < maxBacklog {
			m.store(m.end(), value)
		}
	case m.role != Follower:
		if len(m.waiting) < maxBacklog {
			m.waiting = append(m.waiting, value)
		}
	case m.Owner() != m.id:
		m.send(m.Owner(), Message{Kind: Forward, Entries: []Entry{{Value: value}}})
	}
}

// replicate decides what a quorum holds, and sends each follower what it lacks
// without waiting for answers. A follower that lags is sent decided slots in
// the same way: proposing a chosen value again is always safe.
func (m *Machine) replicate() {
	self := &m.peers[m.id]
	self.through, self.heard = m.end(), true
	held := make([]uint64, m.size)
	for id, p := range m.peers {
		held[id] = p.through
	}
	slices.Sort(held)
	m.decided = max(m.decided, held[m.size-m.quorum()])

	contact := m.count(func(p peer) bool { return p.heard }) >= m.quorum()
	m.out.Contact = m.out.Contact || contact
	for id := range m.peers {
		p := &m.peers[id]
		p.heard = p.heard && !contact
		for id != m.id {
			entries := m.batch(p.next, p.through+window)
			if len(entries) == 0 && !p.probe && p.told == m.decided {
				break
			}
			m.send(id, Message{Kind: Accept, First: p.next, Entries: entries, Through: m.decided, Round: p.round})
			p.next, p.told, p.probe = p.next+uint64(len(entries)), m.decided, false
		}
	}
}

func (m *Machine) accept(msg Message) {
	if msg.From != m.Owner() {
		return
	}
	// Slots after a gap are accepted too, but not so far on that the gap's
	// empty entries would cost much memory.
	if msg.First <= m.through+window {
		for i, e := range msg.Entries {
			if index := msg.First + uint64(i); index >= m.through {
				m.store(index, e.Value)
			}
		}
	}
	for m.through < m.end() && m.log[m.through].View == m.view {
		m.through++
	}
	// Only an entry of this view is sure to be the one that the leader decided.
	m.decided = max(m.decided, min(msg.Through, m.through))
	m.send(msg.From, Message{Kind: Accepted, First: msg.First, Through: m.through, Round: msg.Round})
}

func (m *Machine) accepted(msg Message) {
	if m.role != Leader || msg.Through > m.end() {
		return
	}
	p := &m.peers[msg.From]
	p.through, p.next, p.heard = msg.Through, max(p.next, msg.Through), true
	if msg.Through < msg.First && msg.Round == p.round {
		p.rewind()
	}
}
