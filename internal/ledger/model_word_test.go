package ledger

// This file models words. A word may be lost, delayed or kept for ever, so a voter
// may hold any that a peer could have given since the voter forgot, or a stale one.
// The model keeps those, and no words in flight.

import "time"

// A saying is the words that a node could have given in one configuration.
type saying struct {
	term  uint8 // it could name this term or any later one; 0 if it gave no word
	blank bool  // it could also name no term, as a wiped server does
}

// lifts counts the states in which a voter lifts its promise, by whose words it needs.
type lifts struct{ byAll, byQuorum int }

// speaks is the caller's side of the rule: it reports whether node i may give its word.
func (m *model) speaks(w *world, i int) bool {
	n := &w.nodes[i]
	switch {
	case w.leads(i):
		return m.flaw == speakWhileLeading
	case m.flaw == speakOwingNothing:
		return n.owes.end == 0
	default:
		return !w.heedsOutsider(i)
	}
}

func (m *model) saying(n *node) saying {
	if n.wiped && m.flaw == wipedInEarlierTerm {
		return saying{term: 1}
	}
	return saying{term: n.stored, blank: n.wiped}
}

// listen brings up to date what each voter with an assumed promise may have heard.
func (m *model) listen(w *world) {
	for i := range m.voters {
		if w.nodes[i].owes.assumed == 0 {
			w.closeEar(i)
		}
	}
	for i := range m.voters {
		ear := w.nodes[i].ear
		for j := range m.voters {
			if n := &w.nodes[j]; ear > 0 && j != i && m.speaks(w, j) {
				said, now := &n.said[ear-1][n.config], m.saying(n)
				if said.term == 0 || now.term < said.term {
					said.term = now.term
				}
				said.blank = said.blank || now.blank
			}
		}
	}
}

// openEar makes every word stale that node i has heard so far.
func (w *world) openEar(i int) {
	w.closeEar(i)
	var taken [maxEars + 2]bool
	for j := range w.nodes {
		taken[w.nodes[j].ear] = true
	}
	for w.nodes[i].ear = 1; taken[w.nodes[i].ear]; {
		w.nodes[i].ear++
	}
}

func (w *world) closeEar(i int) {
	if ear := w.nodes[i].ear; ear > 0 {
		for j := range w.nodes {
			w.nodes[j].said[ear-1] = [maxConfigs]saying{}
		}
		w.nodes[i].ear = 0
	}
}

// lift offers node i's ledger every choice of words that it may hold.
func (m *model) lift(w *world, i int) {
	n := &w.nodes[i]
	if n.ear == 0 || !n.votesIn(n.config) || !m.speaks(w, i) {
		return
	}
	var lifted, byQuorum bool
	next, before, voters := *w, w.voter(i), m.size(w, n.config)
	for t := uint8(1); t <= m.terms && !byQuorum; t++ {
		choices := m.choices(w, i, t)
		pick(choices, make([]Word, 0, maxNodes), func(words []Word) {
			if v := before; v.Lift(words[0], words[1:], voters) {
				next.setVoter(i, &v)
				lifted = true
				for _, word := range words {
					byQuorum = byQuorum || word.Since.Before(before.forgotAt)
				}
			}
		})
	}
	switch {
	case byQuorum:
		m.lifted.byQuorum++
		m.tell(&next, event{what: "$node lifts its assumed promise on the word of some voters", node: i})
	case lifted:
		m.lifted.byAll++
		m.tell(&next, event{what: "$node lifts its assumed promise on the word of every voter", node: i})
	default:
		return
	}
	m.emit(next)
}

// choices returns the words that node i may hold of each voter, its own first. Every
// speaker that can names term t, which is what helps a quorum most.
func (m *model) choices(w *world, i int, t uint8) [][]Word {
	n := &w.nodes[i]
	choices := [][]Word{m.words(w, nil, m.saying(n), n.config, t, present)}
	for j := range m.voters {
		if j == i || !w.nodes[j].votesIn(n.config) {
			continue
		}
		// Anyone could have spoken before the first term was won. This stands for no word too.
		words := []Word{{Since: echoTimes[beforeForgetting], Term: uint64(t), Group: m.fingerprint(w, 0)}}
		for config, said := range w.nodes[j].said[n.ear-1] {
			words = m.words(w, words, said, uint8(config), t, echoTimes[beforeAsking])
		}
		choices = append(choices, words)
	}
	return choices
}

// words appends what a saying allows. A speaker knows Ended as soon as it is true,
// which covers every way of learning it.
func (m *model) words(w *world, words []Word, said saying, config, t uint8, since time.Time) []Word {
	if said.term == 0 {
		return words
	}
	t = max(t, said.term)
	phase, group := w.terms[t].phase, m.fingerprint(w, config)
	ended := phase == over || m.flaw == endedUnelected && phase == contested
	words = append(words, Word{Since: since, Term: uint64(t), Ended: ended, Group: group})
	if said.blank {
		words = append(words, Word{Since: since, Group: group})
	}
	return words
}

// pick calls try with every way to take one word from each of the choices.
func pick(choices [][]Word, taken []Word, try func([]Word)) {
	if len(choices) == 0 {
		try(taken)
		return
	}
	for _, word := range choices[0] {
		pick(choices[1:], append(taken, word), try)
	}
}
