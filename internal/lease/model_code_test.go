package lease

// This file joins the model to the real code: it unpacks a Voter or a Book from
// a world, and packs what the code made of it.

import (
	"cmp"
	"reflect"
	"testing"
	"time"
)

// Every Voter reads a clock that runs 1% faster than every leader's. That is the
// worst case for all pairs of nodes at once.
const (
	voterTick  = time.Second
	leaderTick = voterTick * 100 / 101
)

var (
	present = time.Unix(1e9, 0)
	names   = [maxNodes]string{"A", "B", "C", "D", "E"}

	echoTimes = [...]time.Time{
		beforeForgetting: present.Add(-3),
		beforeAsking:     present.Add(-2),
		sinceAsking:      present.Add(-1),
	}
)

func span(n ticks) time.Duration { return time.Duration(n) * voterTick }

func deadline(left ticks, tick time.Duration) time.Time {
	if left == 0 {
		return time.Time{}
	}
	return present.Add(time.Duration(left) * tick)
}

// ticksUntil rounds up, which loses nothing: clocks are read only on a tick.
func ticksUntil(end time.Time, tick time.Duration) ticks {
	if !end.After(present) {
		return 0
	}
	return ticks((end.Sub(present) + tick - 1) / tick)
}

type packedVoter struct {
	latest, former  packedDebt
	votes, voting   uint8
	recent, assumed ticks
	asked           bool
}

type packedDebt struct {
	reign     uint8
	end, firm ticks
	waived    bool
	runless   bool // only the inner transport has been heard
}

func (w *world) debt(p packedDebt) debt {
	d := debt{to: w.reign(p.reign), end: deadline(p.end, voterTick), firm: deadline(p.firm, voterTick), waived: p.waived}
	if p.runless {
		d.to.Run = 0
	}
	return d
}

// packDebt drops a debt that can have no effect any more.
func packDebt(d debt) packedDebt {
	p := packedDebt{
		reign: uint8(cmp.Or(d.to.Run, d.to.Term)), runless: d.to.Run == 0,
		end: ticksUntil(d.end, voterTick), firm: ticksUntil(d.firm, voterTick), waived: d.waived,
	}
	return p.pruned()
}

func (p packedDebt) pruned() packedDebt {
	if p.end == 0 && p.firm == 0 && !p.waived {
		return packedDebt{}
	}
	return p
}

func (w *world) voter(i int) Voter {
	p := &w.nodes[i].owes
	v := Voter{
		latest: w.debt(p.latest), former: w.debt(p.former), votes: int(p.votes), voting: uint64(p.voting),
		recent: deadline(p.recent, voterTick), assumedEnd: deadline(p.assumed, voterTick), forgotAt: echoTimes[beforeAsking],
	}
	if p.asked {
		v.askedAt = echoTimes[sinceAsking]
	}
	return v
}

func (w *world) setVoter(i int, v *Voter) {
	n := &w.nodes[i]
	v.former.waived = false // no promise is added to a former debt
	n.owes = packedVoter{
		latest: packDebt(v.latest), former: packDebt(v.former), votes: uint8(v.votes), voting: uint8(v.voting),
		assumed: ticksUntil(v.assumedEnd, voterTick), asked: !v.askedAt.IsZero(),
	}
	if n.owes.asked { // else it is overwritten before it is read
		n.owes.recent = ticksUntil(v.recent, voterTick)
	}
	if v.forgotAt.Equal(present) {
		n.backdate(beforeForgetting)
	}
	if v.askedAt.Equal(present) {
		n.backdate(beforeAsking)
	}
}

// A posting is an answer together with the Book that it reaches.
type posting struct {
	worth          time.Duration
	credits        [maxNodes]ticks
	outside        [maxNodes]bool
	leader, from   uint8
	age            ticks
	early, retract bool
	book           book
}

type outcome struct {
	credit, holds ticks
	raisedFloor   bool
}

// credit enters node i's answer in one of its leader's books.
func (m *model) credit(w *world, b book, i int, msg message, worth time.Duration) (raisedFloor bool) {
	p := posting{
		worth: worth, leader: uint8(w.candidate(msg.term)), from: uint8(i),
		age: msg.age, early: msg.early, retract: msg.retract, book: b,
	}
	config := w.nodes[p.leader].config
	for j := range m.voters {
		p.credits[j], p.outside[j] = w.nodes[j].links[msg.term].credit[b], !w.nodes[j].votesIn(config)
	}
	out, ok := m.postings[p]
	if !ok {
		out = p.apply(m.voters)
		m.postings[p] = out
	}
	if p.outside[p.leader] && !m.outsidersCount {
		out.holds = 0
	}
	w.nodes[i].links[msg.term].credit[b], w.terms[msg.term].holds[b] = out.credit, out.holds
	return out.raisedFloor
}

func (p posting) apply(voters int) outcome {
	const term = 1
	var members []Member
	for j, name := range names[:voters] {
		members = append(members, Member{ID: name, Voter: !p.outside[j]})
	}
	b := NewBook(names[p.leader], Max)
	b.SetMembers(members)
	b.Lead(term)
	for j, name := range names[:voters] {
		b.account(name).credit(present, time.Duration(p.credits[j])*leaderTick, p.book == leaseBook)
	}

	// Just before the tick, as a heartbeat leaves before its answer arrives.
	a, sent := b.account(names[p.from]), present.Add(-time.Duration(p.age)*leaderTick-2)
	if p.early {
		a.floor = sent.Add(1)
	}
	if p.retract {
		a.retract(sent, p.worth, present)
	} else {
		a.credit(sent, p.worth, p.book == leaseBook)
	}
	out := outcome{credit: ticksUntil(a.end, leaderTick), raisedFloor: a.floor.Equal(present)}
	if b.needed() == 0 { // it holds for ever, and any answer renews this tick
		out.holds = 1
		return out
	}
	holds := func(now time.Time) bool {
		if p.book == leaseBook && !p.outside[p.leader] { // some scopes let an outsider count, as earlier releases do
			return b.Holds(term, now)
		}
		open, _ := b.Covered(term, now)
		return open
	}
	for out.holds < 100 && holds(present.Add(time.Duration(out.holds)*leaderTick)) {
		out.holds++
	}
	return out
}

// A field that the model does not pack would be reset at every step, unnoticed.
func TestModelKnowsEveryField(t *testing.T) {
	for typ, want := range map[reflect.Type]int{
		reflect.TypeFor[Voter](): 8, reflect.TypeFor[debt](): 4, reflect.TypeFor[Reign](): 3,
		reflect.TypeFor[promised](): 5,
	} {
		if got := typ.NumField(); got != want {
			t.Errorf("%v has %d fields, and the model knows %d", typ, got, want)
		}
	}
}
