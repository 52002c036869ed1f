package lease

// This file models words. A word may be lost, delayed or kept for ever, so a voter
// may hold any that a peer could have given since the voter forgot, or a stale one.
// The model keeps those, and no words in flight.

import (
	"math/bits"
	"slices"
	"time"
)

// A saying is the words that a node could have given in one configuration, as a set
// of bits: bit t if it could name term t or any later one. It is packed since the
// speed of the search depends on the size of a world.
type saying uint8

// blank is the word of a wiped server, which names no term.
const blank saying = 1

// term returns the earliest term that could be named.
func (s saying) term() uint8 { return uint8(bits.TrailingZeros8(uint8(s &^ blank))) }

// with joins two sayings. The earlier term covers the later one.
func (s saying) with(other saying) saying { return (s|other)&blank | 1<<(s|other).term() }

// lifts counts, over all states, the voters that can lift their promise with no word of
// an ended term, and without the word of every voter.
type lifts struct{ byAll, byQuorum int }

// speaks is the caller's side of the rule: it reports whether node i may give its word.
func (m *model) speaks(w *world, i int) bool {
	n := &w.nodes[i]
	switch {
	case w.leads(i):
		return m.flaw == speakWhileLeading
	case w.doubts(i):
		return m.flaw == speakWhenRecovered
	case m.flaw == speakOwingNothing:
		return n.owes.latest.end == 0
	default:
		return !w.heedsOutsider(i)
	}
}

func (m *model) saying(n *node) saying {
	switch {
	case !n.wiped:
		return 1 << n.stored
	case m.flaw == wipedInEarlierTerm:
		return 1 << 1
	default:
		return 1<<n.stored | blank
	}
}

// listen brings up to date what each voter with an assumed promise may have heard.
// It ends every step.
func (m *model) listen(w *world) {
	if !m.lifts {
		return
	}
	for i := range m.voters {
		if w.nodes[i].owes.assumed == 0 {
			w.closeEar(i)
		}
	}
	for i := range m.voters {
		ear := w.nodes[i].ear
		for j := range m.voters {
			if n := &w.nodes[j]; ear > 0 && j != i && m.speaks(w, j) {
				said := &n.said[ear-1][n.config]
				*said = said.with(m.saying(n))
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
	var lifted, byAll, byQuorum bool
	next, before, voters := *w, w.voter(i), m.size(w, n.config)
	stale := func(word Word) bool { return word.Since.Before(before.forgotAt) }
	for t := uint8(0); t <= m.terms && !byQuorum; t++ {
		pick(m.choices(w, i, t), make([]Word, 0, maxNodes), func(words []Word) {
			if v := before; v.Lift(words[0], words[1:], voters) {
				next.setVoter(i, &v)
				lifted, byAll, byQuorum = true, byAll || t == 0, byQuorum || slices.ContainsFunc(words, stale)
			}
		})
	}
	if byAll {
		m.lifted.byAll++
	}
	if byQuorum {
		m.lifted.byQuorum++
	}
	if lifted {
		m.tell(&next, event{what: "$node lifts its assumed promise", node: i})
		m.emit(next)
	}
}

// choices returns the words that node i may hold of each voter, its own first. Every
// speaker that can names term t, which is what helps a quorum most. If t is 0, no
// speaker knows that any term has ended.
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
	if said == 0 {
		return words
	}
	term := max(t, said.term())
	phase, group := w.terms[term].phase, m.fingerprint(w, config)
	ended := t > 0 && (phase == over || m.flaw == endedUnelected && phase == contested)
	words = append(words, Word{Since: since, Term: uint64(term), Ended: ended, Group: group})
	if said&blank != 0 {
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
