package lease

// This file models time, and what happens to nodes and leaders of their own accord.

// start returns a group whose first node has just won the first term.
func (m *model) start() world {
	var w world
	for i := range m.voters {
		w.nodes[i].stored, w.nodes[i].off = 1, m.startOff && i > 0
		if w.nodes[i].outside[0] = i >= m.voters-m.spares; m.changes > 0 && w.nodes[i].votesIn(0) {
			w.nodes[i].logTerm = 1
		}
	}
	w.nodes[0].outside[recoveredConfig] = m.recoveries
	w.nodes[0].stood[1], w.terms[1].phase = true, led
	return w
}

// steps emits every world that can follow w.
func (m *model) steps(w *world) {
	next := *w
	next.age(max(m.timeout, 2))
	m.tell(&next, event{what: "a second passes"})
	m.emit(next)

	// The last term is only won: no later one could break its lease.
	for t := uint8(1); t < m.terms; t++ {
		switch w.terms[t].phase {
		case led:
			m.heartbeats(w, t)
			m.transfer(*w, t)
			m.resign(*w, t)
			if m.changes > 0 {
				m.membership(w, t)
			}
		case over:
			m.releases(w, t)
		}
	}
	m.elections(w)
	for i := range m.voters {
		m.network(w, i)
		m.lift(w, i)
		if m.ghost > 0 && !w.leads(i) {
			m.haunt(w, i, m.ghost)
		}
		if m.recoveries {
			m.recoverNode(*w, i)
		}
		if w.nodes[i].casting > 0 {
			next = *w
			m.cast(&next, i)
			m.emit(next)
		}
		if w.restarts < m.restarts {
			m.restart(*w, i)
		}
		if w.switches < m.switches {
			m.switchMode(*w, i)
		}
	}
}

func (m *model) transfer(w world, t uint8) {
	if !m.transfers || w.terms[t].waived {
		return
	}
	w.blessed, w.terms[t].waived, w.terms[t].holds[leaseBook] = true, true, 0
	for i := range w.nodes {
		w.nodes[i].links[t].credit[leaseBook] = 0
	}
	m.tell(&w, event{what: "$node waives the lease of term $term", node: w.candidate(t), term: t})
	m.emit(w)
}

func (m *model) resign(w world, t uint8) {
	if !m.resignations {
		return
	}
	w.stepDown(w.candidate(t))
	m.tell(&w, event{what: "$node resigns term $term", node: w.candidate(t), term: t})
	m.emit(w)
}

// releases lets the end of a reign be heard by anyone, however late and often.
func (m *model) releases(w *world, t uint8) {
	for i := range m.voters {
		if !m.resignations || w.nodes[i].stood[t] {
			continue
		}
		next, v := *w, w.voter(i)
		v.Release(w.reign(t))
		next.setVoter(i, &v)
		m.tell(&next, event{what: "$node hears that the leader of term $term has resigned", node: i, term: t})
		m.emit(next)
	}
}

// mayForget is the timing assumption about answers from afar.
func (n *node) mayForget() bool { return !n.links[1].far && !n.links[2].far }

// restart brings the node back switched on, as the timing assumptions demand.
func (m *model) restart(w world, i int) {
	n := &w.nodes[i]
	if !n.mayForget() || m.lastWitness(&w, i) {
		return
	}
	w.restarts++
	n.recovered = n.recovered && m.flaw != recoveryForgotten
	m.reboot(&w, i)
	m.emit(w)
	if m.wipes {
		// Raft is unsafe if a wiped server acts in a term before the one that it has
		// lost, so stored stays as a bound. Only its word shows the loss.
		n.wiped = true
		m.tell(&w, event{what: "$node has been wiped", node: i})
		m.emit(w)
	}
}

func (m *model) reboot(w *world, i int) {
	n := &w.nodes[i]
	w.stepDown(i)
	n.owes, n.off, n.loyal, n.casting, n.insists = packedVoter{}, false, 0, 0, false
	n.drop(func(msg message) bool { return msg.kind == beat })
	n.backdate(noEcho)
	m.forget(w, i)
	m.tell(w, event{what: "$node restarts with term $term", node: i, term: n.stored})
}

func (m *model) switchMode(w world, i int) {
	n, what := &w.nodes[i], "$node is switched off"
	switch {
	case n.off && (!n.mayForget() || m.lastWitness(&w, i)):
		return
	case n.off:
		what = "$node is switched on"
		m.forget(&w, i)
		if n.casting == 0 { // its votes override raft's loyalty from now on
			n.loyal = 0
		}
	case n.insists && m.flaw != switchOffWhileVoting:
		return
	}
	n.off = !n.off
	w.switches++
	m.tell(&w, event{what: what, node: i})
	m.emit(w)
}

func (m *model) forget(w *world, i int) {
	if w.nodes[i].outsider = 0; m.lifts {
		w.openEar(i)
	}
	if m.flaw != assumeNothing {
		v := w.voter(i)
		v.Assume(present, Limit(span(m.timeout)))
		w.setVoter(i, &v)
	}
}
