package consensus

import "slices"

// A bid is a Prepare whose sender has not itself joined the view that it asks
// for. It binds nobody, so a replica that is wrong about the leader does no
// harm by sending one. It travels beside the suspicion reports, so a replica
// that is right loses no time.
type bid struct {
	view, first uint64
	ticks       int // left to live
}

// A bid is repeated each tick, and outlives one lost repeat.
const bidTicks = 3

// A Verdict is the failure detector's word on the owner of the present view.
type Verdict struct {
	// Stand says that this replica suspects it, and that its turn has come.
	Stand bool
	// Agreed says that a quorum suspects it, this replica among them.
	Agreed bool
}

// Observe acts on a verdict. Call it after each batch of messages and ticks.
// It is the only way into a view that no replica has joined yet.
func (m *Machine) Observe(v Verdict) {
	best := bid{}
	if v.Stand {
		best.view = m.nextView()
		if !m.bidding {
			for id := range m.size {
				m.prepare(id, best.view, m.decided)
			}
		}
	}
	m.bidding = v.Stand
	if !v.Agreed {
		return
	}
	for _, b := range m.bids {
		if b.ticks > 0 && b.view > best.view {
			best = b
		}
	}
	if best.view > m.view {
		m.Join(best.view)
		m.promise(m.Owner(), best.first)
	}
}

// nextView returns the least later view that this replica owns.
func (m *Machine) nextView() uint64 {
	return m.view + 1 + uint64((m.id-m.ownerOf(m.view+1)+m.size)%m.size)
}

func (m *Machine) holdBid(msg Message) {
	if msg.Ballot > m.view && m.ownerOf(msg.Ballot) == msg.From {
		m.bids[msg.From] = bid{msg.Ballot, msg.First, bidTicks}
	}
}

func (m *Machine) ageBids() {
	m.bidding = false
	for id := range m.bids {
		m.bids[id].ticks = max(m.bids[id].ticks-1, 0)
	}
}

// Join enters a view that some replica is known to have joined. It does nothing
// unless the view is a later one.
func (m *Machine) Join(view uint64) {
	if view <= m.view {
		return
	}
	m.view, m.through = view, m.decided
	m.role, m.peers, m.recovered, m.waiting, m.bidding = Follower, nil, nil, nil, false
	clear(m.bids)
	m.unsaved()
	if m.Owner() != m.id {
		return
	}
	// The saved view was lower, so no earlier run has proposed in this one.
	m.role, m.peers, m.recovered = Candidate, make([]peer, m.size), slices.Clone(m.log[m.decided:])
	for id := range m.peers {
		m.peers[id] = peer{next: m.decided, through: m.decided, promised: id == m.id}
		m.prepare(id, view, m.decided)
	}
	m.leadIfRecovered()
}

func (m *Machine) prepare(to int, view, first uint64) {
	if to != m.id {
		m.send(to, Message{Kind: Prepare, Ballot: view, First: first})
	}
}

// promise tells the view's owner what has been accepted from a slot on.
func (m *Machine) promise(to int, first uint64) {
	if to == m.Owner() && to != m.id {
		entries := m.batch(first, m.end())
		more := first+uint64(len(entries)) < m.end()
		m.send(to, Message{Kind: Promise, First: first, Entries: entries, More: more, Through: m.decided})
	}
}

// recover takes in one piece of an acceptor's log, and asks for the next.
func (m *Machine) recover(msg Message) {
	if m.role == Follower || m.peers[msg.From].promised {
		return
	}
	p, end := &m.peers[msg.From], msg.First+uint64(len(msg.Entries))
	// To find out by a gap that it has decided less would cost a round trip.
	lags := msg.Through < p.through
	p.through = min(p.through, msg.Through)
	if m.role == Leader {
		if p.promised = true; lags {
			p.rewind()
		}
		return
	}
	// A piece that starts too late answers an earlier run of this replica.
	if msg.First > p.next || msg.More && end <= p.next {
		return
	}
	for ; p.next < end; p.next++ {
		e, i := msg.Entries[p.next-msg.First], p.next-m.decided
		if i >= uint64(len(m.recovered)) || e.View > m.recovered[i].View {
			m.recovered = put(m.recovered, i, e)
		}
	}
	m.role, m.out.Contact, p.promised = Recovering, true, !msg.More
	if msg.More {
		m.prepare(msg.From, m.view, p.next)
	}
	m.leadIfRecovered()
}

// leadIfRecovered ends phase 1 once a quorum has told all. Each open slot gets
// the value of the latest view, which may have been chosen, or else a no-op.
func (m *Machine) leadIfRecovered() {
	if m.count(func(p peer) bool { return p.promised }) < m.quorum() {
		return
	}
	m.role = Leader
	for i, e := range m.recovered {
		m.store(m.decided+uint64(i), e.Value)
	}
	for id := range m.peers {
		m.peers[id].rewind()
	}
	for _, value := range m.waiting {
		m.Propose(value)
	}
	m.recovered, m.waiting = nil, nil
}
