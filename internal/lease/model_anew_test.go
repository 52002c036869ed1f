package lease

// This file models what an operator does outside raft: making a group anew while a
// leader of the old one runs, and rewriting the membership with RecoverCluster.

// Reigns are numbered by their terms. These two are ghosts: leaders of a group that was wiped.
const (
	laterGhost = maxTerms + 1 + iota // its term is later than any of the new group's
	twinGhost                        // it has the ID and term of the first leader, in another run
)

// reign unpacks a number. Reign 0 is nobody.
func (w *world) reign(number uint8) Reign {
	switch number {
	case 0:
		return Reign{}
	case laterGhost:
		return Reign{Leader: "ghost", Run: laterGhost, Term: laterGhost}
	case twinGhost:
		return Reign{Leader: names[w.candidate(1)], Run: twinGhost, Term: 1}
	default:
		return Reign{Leader: names[w.candidate(number)], Run: uint64(number), Term: uint64(number)}
	}
}

// haunt lets a ghost say anything to node i, at any time. Its raft takes no notice.
func (m *model) haunt(w *world, i int, number uint8) {
	ghost := w.reign(number)
	if m.flaw == runIgnored {
		ghost.Run = 0
	}
	say := func(what string, act func(*Voter)) {
		next, v := *w, w.voter(i)
		act(&v)
		next.setVoter(i, &v)
		m.tell(&next, event{what: "$node hears a leader of the old group, in term $term, " + what, node: i, term: uint8(ghost.Term)})
		m.emit(next)
	}
	// mistaken returns whom the voter takes the ghost for.
	mistaken := func(v *Voter, f flaw) Reign {
		if m.flaw == f && ghost.Term >= v.latest.to.Term {
			return v.latest.to
		}
		return ghost
	}
	say("resign", func(v *Voter) { v.Release(mistaken(v, laterTermReleases)) })
	say("waive its lease", func(v *Voter) { v.Waive(mistaken(v, laterTermWaives), present) })
	say("agree to retract", func(v *Voter) { v.Retracted(ghost, echoTimes[sinceAsking]) })
	say("ask for a promise", func(v *Voter) {
		v.Promise(ghost, true, present, span(1))
		if m.flaw == laterTermReplaces {
			v.former = debt{}
		}
	})
	// It is an assumption that no ghost claims a lease while a leader counts on a promise that is forgotten.
	if n := &w.nodes[i]; !n.countedOn() || m.flaw == ghostVouches {
		say("claim the lease", func(v *Voter) { v.Vouch(ghost, echoTimes[beforeAsking], present) })
	}
}

func (n *node) countedOn() bool {
	return n.links[1].credit != [2]ticks{} || n.links[2].credit != [2]ticks{}
}

// recoveredConfig has every server but the first leader, which is left to run.
const recoveredConfig = 1

// recoverNode stops node i, rewrites its membership and starts it again.
func (m *model) recoverNode(w world, i int) {
	n := &w.nodes[i]
	if n.config == recoveredConfig || !n.votesIn(recoveredConfig) {
		return
	}
	n.config, n.recovered = recoveredConfig, true
	m.tell(&w, event{what: "$node is given a membership without A", node: i})
	m.reboot(&w, i)
	m.emit(w)
}

// doubts reports whether node i was recovered, and cannot yet have heard a leader of its new group.
func (w *world) doubts(i int) bool {
	for t := uint8(2); t <= maxTerms; t++ {
		if w.terms[t].phase >= led && w.nodes[w.candidate(t)].votesIn(recoveredConfig) {
			return false
		}
	}
	return w.nodes[i].recovered
}
