package lease

// This file models heartbeats and their answers. Each method is given a world of
// its own, and emits every world that can follow.

import "time"

func (m *model) heartbeats(w *world, t uint8) {
	for i := range m.voters {
		if w.nodes[i].stood[t] {
			continue
		}
		if len(m.udp) > 0 {
			m.sendBeat(*w, t, i)
		}
		if len(m.inner) > 0 {
			m.send(*w, i, message{kind: innerBeat, term: t})
		}
	}
}

func (m *model) sendBeat(w world, t uint8, i int) {
	n, reign := &w.nodes[i], w.terms[t]
	// It must echo the voter's present run, and a leader that knows that run takes
	// nothing more from an earlier one.
	n.drop(func(msg message) bool { return msg.kind == ack && msg.term == t && msg.echo == noEcho })

	msg := message{kind: beat, term: t, waiver: reign.waived}
	msg.lease = !reign.waived && (reign.holds[leaseBook] > 0 || m.flaw == vouchWithoutLease && t >= n.stored)
	if consent := n.links[t].consent; consent != noEcho {
		msg.retract, msg.echo = true, consent
	} else if msg.lease {
		// Hellos may or may not have told the leader a time since the voter forgot.
		if msg.echo = beforeForgetting; n.owes.assumed > 0 {
			m.send(w, i, msg)
		}
		msg.echo = beforeAsking
	}
	m.send(w, i, msg)
}

// send delays a message or delivers it at once. Only a delay counts against the scope.
func (m *model) send(w world, i int, msg message) {
	if w.inFlight() < m.delayed {
		next := w
		next.nodes[i].mail[w.nodes[i].mailCount()] = msg
		m.tell(&next, event{what: "$node: $message is delayed", node: i, msg: msg})
		m.emit(next)
	}
	m.deliver(w, i, msg, maxMail)
}

// network delivers or loses each of the messages that were delayed.
func (m *model) network(w *world, i int) {
	for slot := range w.nodes[i].mailCount() {
		next := *w
		msg := next.nodes[i].take(slot)
		m.deliver(next, i, msg, slot)
		m.tell(&next, event{what: "$node: $message is lost", node: i, msg: msg})
		m.emit(next)
	}
}

// deliver hands over a message that was sent after the first older ones in the mail.
func (m *model) deliver(w world, i int, msg message, older int) {
	if msg.kind == beat || msg.kind == ack { // datagrams that it overtakes are stale
		n := &w.nodes[i]
		for slot := older - 1; slot >= 0; slot-- {
			if n.mail[slot].kind == msg.kind && n.mail[slot].term == msg.term {
				n.take(slot)
			}
		}
	}
	m.tell(&w, event{what: "$node: $message arrives", node: i, msg: msg})
	switch msg.kind {
	case beat:
		m.noteBeat(&w, i, msg)
		m.store(w, i, msg)
	case innerBeat:
		m.store(w, i, msg)
	case ack, innerAck:
		m.answered(w, i, msg)
	}
}

// noteBeat ignores raft's term, as the layer does just after a restart.
func (m *model) noteBeat(w *world, i int, msg message) {
	v, r := w.voter(i), w.reign(msg.term)
	if msg.waiver {
		v.Waive(r, present)
	}
	if msg.lease {
		v.Vouch(r, echoTimes[msg.echo], present)
	}
	if msg.retract {
		v.Retracted(r, echoTimes[msg.echo])
	}
	w.setVoter(i, &v)
}

// store lets raft see a heartbeat. The answer does not wait for that.
func (m *model) store(w world, i int, msg message) {
	if n := &w.nodes[i]; msg.term > n.stored && (!n.off || msg.kind == innerBeat) {
		if m.hungStores {
			next := w
			m.tell(&next, event{what: "$node does not store term $term", node: i, term: msg.term})
			m.promise(next, i, msg)
		}
		w.enter(i, msg.term)
	}
	m.promise(w, i, msg)
}

func (m *model) promise(w world, i int, msg message) {
	n := &w.nodes[i]
	answer, lengths := message{kind: ack, term: msg.term, age: msg.age, early: msg.early, echo: beforeForgetting}, m.udp
	if msg.kind == innerBeat {
		answer.kind, lengths = innerAck, m.inner
	}
	switch {
	case n.off && msg.kind == innerBeat && msg.term == n.stored:
		n.loyal, answer.promise = m.timeout, m.timeout
		m.answer(w, i, answer)
	case n.off || msg.term < n.stored:
		m.answer(w, i, answer)
	default:
		for _, length := range lengths {
			m.promiseFor(w, i, answer, length)
		}
	}
}

func (m *model) promiseFor(w world, i int, answer message, length ticks) {
	v, r := w.voter(i), w.reign(answer.term)
	d, firm := span(length), answer.kind == ack
	if firm {
		d = min(d, Limit(span(m.timeout)))
	} else {
		r.Run = 0
	}
	if v.Promise(r, firm, present, d) {
		answer.promise = ticks(d / voterTick)
		answer.retract = firm && m.retractions && v.Retract(present, d)
	}
	if answer.retract {
		answer.echo = sinceAsking
		if m.flaw == retractWithoutConsent {
			v.Retracted(r, present)
		}
	}
	w.setVoter(i, &v)
	m.answer(w, i, answer)
}

func (m *model) answer(w world, i int, msg message) {
	if msg.kind == innerAck && span(msg.promise) > Max {
		msg.echo = beforeAsking // to see whether the voter forgets meanwhile
	}
	// An answer with no promise can do nothing but end a consent.
	if w.terms[msg.term].phase == led && (msg.promise > 0 || msg.kind == ack && m.retractions) {
		m.send(w, i, msg)
	}
	m.tell(&w, event{what: "$node: $message is lost", node: i, msg: msg})
	m.emit(w)
}

func (m *model) answered(w world, i int, msg message) {
	n := &w.nodes[i]
	l, promise := &n.links[msg.term], span(msg.promise)
	if msg.kind == innerAck {
		rtt := time.Duration(msg.age) * leaderTick
		// It is a timing assumption that such a promise is not forgotten.
		if rtt > FarRTT && promise > Max && m.flaw != forgetFarPromise {
			if msg.echo != beforeAsking {
				return
			}
			l.far = true
		}
		m.credit(&w, gateBook, i, msg, m.worth(promise, rtt))
		l.far = l.far && l.credit[gateBook] > 0
		m.emit(w)
		return
	}

	if !w.terms[msg.term].waived {
		m.credit(&w, leaseBook, i, msg, m.worth(promise, 0))
	}
	// Both books get the same retractions, so they have one floor.
	if m.gated() && m.credit(&w, gateBook, i, msg, m.worth(promise, 0)) {
		for slot := range n.mailCount() {
			n.mail[slot].early = n.mail[slot].early || n.mail[slot].term == msg.term
		}
	}
	if l.consent = noEcho; msg.retract {
		l.consent = msg.echo
	}
	m.emit(w)
}

// gated is false where the gate would be a mere copy of the lease.
func (m *model) gated() bool { return len(m.inner) > 0 || m.transfers || m.retractions }

func (m *model) worth(promise, rtt time.Duration) time.Duration {
	switch m.flaw {
	case creditFullTimeout:
		return Discount(promise)
	case noDiscount:
		return Limit(promise)
	default:
		return Worth(promise, rtt)
	}
}
