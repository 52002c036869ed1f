package lease

// This file models changes of membership, one server at a time as in raft.
// Configurations are numbered as they are made. A log is known by the term of its
// last entry and by its latest configuration. With no changes, all logs are equal.

import "math/bits"

func (n *node) votesIn(config uint8) bool { return !n.outside[config] }

// fingerprint is equal for equal sets of voters, even if other sets came between.
func (m *model) fingerprint(w *world, config uint8) (set uint32) {
	for i := range m.voters {
		if w.nodes[i].votesIn(config) {
			set |= 1 << i
		}
	}
	return set
}

func (m *model) size(w *world, config uint8) int { return bits.OnesCount32(m.fingerprint(w, config)) }

// quorum reports whether is holds for most voters of the configuration.
func (m *model) quorum(w *world, config uint8, is func(*node) bool) bool {
	var count, voters int
	for i := range m.voters {
		if n := &w.nodes[i]; n.votesIn(config) {
			if voters++; is(n) {
				count++
			}
		}
	}
	return count > voters/2
}

// accepts is raft's test of a candidate. A server with an empty log accepts any.
func (n *node) accepts(candidate *node) bool {
	return n.logTerm == 0 || candidate.votesIn(n.config) &&
		(candidate.logTerm > n.logTerm || candidate.logTerm == n.logTerm && candidate.config >= n.config)
}

func (n *node) hasLogOf(leader *node) bool {
	return n.logTerm == leader.logTerm && n.config == leader.config
}

// membership lets the leader of term t copy its log, or begin a change once the log is committed.
func (m *model) membership(w *world, t uint8) {
	leader := &w.nodes[w.candidate(t)]
	mayChange := w.changes < m.changes && leader.votesIn(leader.config) &&
		m.quorum(w, leader.config, func(n *node) bool { return n.hasLogOf(leader) })
	for i := range m.voters {
		n := &w.nodes[i]
		if n.stored <= t && !n.hasLogOf(leader) {
			m.replicate(*w, t, i)
		}
		if mayChange && (m.size(w, leader.config) > 1 || !n.votesIn(leader.config)) {
			m.change(*w, t, i)
		}
	}
}

func (m *model) replicate(w world, t uint8, i int) {
	n, leader := &w.nodes[i], &w.nodes[w.candidate(t)]
	if n.stored < t {
		w.enter(i, t)
	}
	n.logTerm, n.config, n.outsider = t, leader.config, 0
	if m.outsidersCount && m.flaw != speakUnderOutsider && !leader.votesIn(leader.config) {
		n.outsider = t
	}
	m.tell(&w, event{what: "$node takes the log of term $term", node: i, term: t})
	m.emit(w)
}

// change has the leader of term t add or remove node i.
func (m *model) change(w world, t uint8, i int) {
	l := w.candidate(t)
	from := w.nodes[l].config
	w.changes++
	for j := range m.voters {
		w.nodes[j].outside[w.changes] = w.nodes[j].outside[from] != (j == i)
	}
	w.nodes[l].config = w.changes
	// An empty answer makes each book count its quorum again.
	m.credit(&w, leaseBook, (l+1)%m.voters, message{term: t}, 0)
	if m.gated() {
		m.credit(&w, gateBook, (l+1)%m.voters, message{term: t}, 0)
	}
	what := "the leader of term $term removes $node"
	if w.nodes[i].votesIn(w.changes) {
		what = "the leader of term $term adds $node"
	}
	m.tell(&w, event{what: what, node: i, term: t})
	m.emit(w)
}

// heedsOutsider reports whether node i remembers a leader that is removing itself.
// It may have heard of that leader's end, or of a successor, as soon as there is one.
func (w *world) heedsOutsider(i int) bool {
	t := w.nodes[i].outsider
	if t == 0 || w.terms[t].phase != led {
		return false
	}
	for _, later := range w.terms[t+1:] {
		if later.phase >= led {
			return false
		}
	}
	return true
}

// lastWitness reports whether node i is the only voter that keeps the others from
// overlooking a leader that is removing itself. It is an assumption that such a
// voter does not forget.
func (m *model) lastWitness(w *world, i int) bool {
	n := &w.nodes[i]
	if m.flaw == allForgetOutsider || !w.heedsOutsider(i) || !n.votesIn(n.config) {
		return false
	}
	for j := range m.voters {
		if other := &w.nodes[j]; j != i && other.votesIn(n.config) && w.heedsOutsider(j) {
			return false
		}
	}
	return true
}
