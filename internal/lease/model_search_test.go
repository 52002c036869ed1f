package lease

// This file is the search: breadth first, so that a counterexample is a shortest one.

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

type model struct {
	scope
	flaw flaw

	emit     func(world)
	lifted   lifts
	story    []event // of the step being taken
	postings map[posting]outcome
	nodeIDs  numbering[node]
	groupIDs numbering[group]
}

// A numbering gives equal values equal numbers. Unlike a hash, it never merges two.
type numbering[T comparable] struct {
	ids    map[T]uint32
	values []T
}

func (n *numbering[T]) id(v *T) uint32 {
	id, ok := n.ids[*v]
	if !ok {
		if n.ids == nil {
			n.ids = make(map[T]uint32)
		}
		id = uint32(len(n.values))
		n.ids[*v], n.values = id, append(n.values, *v)
	}
	return id
}

// A key stands for a world, and for all that differ from it in the order of nodes.
type key struct {
	nodes [maxNodes]uint32
	group uint32
}

func (m *model) key(w *world) key { return m.keyNear(w, nil, key{}) }

// keyNear saves look-ups by way of the world that k unpacks to, if near is not nil.
func (m *model) keyNear(w, near *world, k key) key {
	for i := range m.voters {
		if near == nil || w.nodes[i] != near.nodes[i] {
			k.nodes[i] = m.nodeIDs.id(&w.nodes[i])
		}
	}
	if near == nil || w.group != near.group {
		k.group = m.groupIDs.id(&w.group)
	}
	slices.Sort(k.nodes[:m.voters])
	return k
}

func (m *model) world(k key) world {
	w := world{group: m.groupIDs.values[k.group]}
	for i := range m.voters {
		w.nodes[i] = m.nodeIDs.values[k.nodes[i]]
	}
	return w
}

type result struct {
	states int
	trace  string // empty if the property holds
	// So that a scope cannot pass for want of leases or of elections.
	leased, lastWon bool
	lifted          lifts
}

func check(s scope, f flaw) result {
	m := &model{scope: s, flaw: f, postings: make(map[posting]outcome)}
	w := m.start()
	var (
		r       result
		queue   = []key{m.key(&w)}
		parents = []int32{0}
		seen    = map[key]struct{}{queue[0]: {}}
		at, bad int
	)
	m.emit = func(next world) {
		if bad > 0 || next.moot(s.terms) {
			return
		}
		m.listen(&next)
		k := m.keyNear(&next, &w, queue[at])
		if _, ok := seen[k]; ok {
			return
		}
		seen[k], queue, parents = struct{}{}, append(queue, k), append(parents, int32(at))
		r.leased = r.leased || next.terms[s.terms-1].holds != [2]ticks{}
		r.lastWon = r.lastWon || next.terms[s.terms].phase == led
		if t, _ := next.violation(); t > 0 {
			bad = len(queue) - 1
		}
	}
	for ; at < len(queue) && bad == 0; at++ {
		w = m.world(queue[at])
		m.steps(&w)
	}
	r.states, r.lifted = len(queue), m.lifted
	if bad > 0 {
		var path []key
		for i := bad; i > 0; i = int(parents[i]) {
			path = append(path, queue[i])
		}
		slices.Reverse(path)
		r.trace = m.retell(path)
	}
	return r
}

// retell takes the path again without reordering the nodes, so that each keeps its name.
func (m *model) retell(path []key) string {
	var b strings.Builder
	b.WriteString("    A leads term 1\n")
	w := m.start()
	for step, k := range path {
		var events []string
		from := w
		m.emit = func(next world) {
			if m.listen(&next); events != nil || m.key(&next) != k {
				return
			}
			for _, e := range m.story[:next.told] {
				events = append(events, e.String())
			}
			w = next
			w.told = 0
		}
		m.steps(&from)
		fmt.Fprintf(&b, "%2d. %s\n", step+1, strings.Join(events, "\n    "))
	}
	t, which := w.violation()
	fmt.Fprintf(&b, "A later term has been won, but the %s of %s holds in term %d.",
		[...]string{leaseBook: "lease", gateBook: "gate"}[which], names[w.candidate(t)], t)
	return b.String()
}

// An event is part of a step. It is put into words only for a trace.
type event struct {
	what string
	node int
	term uint8
	msg  message
}

func (m *model) tell(w *world, e event) {
	m.story = append(m.story[:w.told], e)
	w.told++
}

func (e event) String() string {
	return strings.NewReplacer("$node", names[e.node], "$term", strconv.Itoa(int(e.term)), "$message", e.msg.String()).Replace(e.what)
}

func (msg message) String() string {
	parts := []string{fmt.Sprint("term ", msg.term)}
	add := func(set bool, part string) {
		if set {
			parts = append(parts, part)
		}
	}
	add(msg.age > 0, fmt.Sprint("age ", span(msg.age)))
	add(msg.kind == ack || msg.kind == innerAck, fmt.Sprint("promise ", span(msg.promise)))
	add(msg.lease, "claims the lease")
	add(msg.waiver, "waives the lease")
	add(msg.retract && msg.kind == ack, "asks to retract")
	add(msg.retract && msg.kind == beat, "agrees to retract")
	return fmt.Sprintf("%s (%s)", kindNames[msg.kind], strings.Join(parts, ", "))
}
