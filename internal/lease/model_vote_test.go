package lease

// This file models elections. A term has one candidate, since a rival could only
// take votes from it. Its requests and their answers may arrive at any later time.

func (m *model) elections(w *world) {
	for t := uint8(2); t <= m.terms; t++ {
		switch w.terms[t].phase {
		case contested:
			m.canvass(*w, t, 0)
		case unused:
			for i := range m.voters {
				m.stand(*w, i, t, false)
				if w.blessed || m.ghost > 0 { // a ghost can send a TimeoutNow too
					m.stand(*w, i, t, true)
				}
			}
			return
		}
	}
}

// stand needs no leave from the ledger, which holds up only the win.
func (m *model) stand(w world, i int, t uint8, flagged bool) {
	if n := &w.nodes[i]; n.loyal > 0 && !flagged || !n.votesIn(n.config) {
		return
	}
	w.enter(i, t)
	w.nodes[i].stood[t], w.terms[t] = true, term{phase: contested, flagged: flagged}
	what := "$node stands for term $term"
	if flagged {
		what += " as in a transfer"
	}
	m.tell(&w, event{what: what, node: i, term: t})
	if m.voting == atOnce {
		m.canvass(w, t, 0)
	} else {
		m.emit(w)
	}
}

// canvass asks the voters from first on, and lets the candidate win if it can.
func (m *model) canvass(w world, t uint8, first int) {
	m.win(w, t)
	for i := first; i < m.voters; i++ {
		if n := &w.nodes[i]; n.stored < t && n.casting == 0 && !m.bound(&w, i, t) {
			m.vote(w, i, t)
		}
	}
}

func (m *model) bound(w *world, i int, t uint8) bool {
	v := w.voter(i)
	vote := Vote{Term: uint64(t), Transfer: w.terms[t].flagged}
	if m.flaw == latestTermExempts && vote.Term <= v.latest.to.Term {
		v.former = debt{}
	}
	return v.Bound(vote).After(present)
}

func (m *model) vote(w world, i int, t uint8) {
	n := &w.nodes[i]
	n.casting, n.insists = t, !n.off
	if m.flaw != promiseWhileVoting {
		v := w.voter(i)
		v.BeginVote(uint64(t))
		w.setVoter(i, &v)
	}
	switch {
	case m.voting == inTwoSteps:
		m.tell(&w, event{what: "$node is free to vote in term $term", node: i, term: t})
		m.emit(w)
	case !m.cast(&w, i):
	case m.voting == atOnce:
		m.canvass(w, t, i+1)
	default:
		m.emit(w)
	}
}

// cast gives raft the vote that the ledger let through, and reports whether it is granted.
func (m *model) cast(w *world, i int) bool {
	n := &w.nodes[i]
	t := n.casting
	loyal := n.loyal > 0 && !n.insists && !w.terms[t].flagged && w.candidate(t) != w.candidate(n.stored)
	granted := n.stored < t && !loyal && n.accepts(&w.nodes[w.candidate(t)])
	what := "$node refuses its vote in term $term"
	if granted {
		w.enter(i, t)
		n.voted[t], what = w.terms[t].phase == contested, "$node votes in term $term"
	}
	if n.casting, n.insists = 0, false; !n.off {
		n.loyal = 0
	}
	if v := w.voter(i); v.votes > 0 {
		v.EndVote()
		w.setVoter(i, &v)
	}
	m.tell(w, event{what: what, node: i, term: t})
	return granted
}

func (m *model) win(w world, t uint8) {
	i := w.candidate(t)
	elected := m.quorum(&w, w.nodes[i].config, func(n *node) bool { return n.voted[t] || n.stood[t] })
	if !elected || w.nodes[i].stored != t || m.bound(&w, i, t) {
		return
	}
	for j := range m.voters {
		w.nodes[j].voted[t] = false
	}
	if w.terms[t].phase = led; m.changes > 0 {
		w.nodes[i].logTerm = t
	}
	m.tell(&w, event{what: "$node wins term $term", node: i, term: t})
	m.emit(w)
}
