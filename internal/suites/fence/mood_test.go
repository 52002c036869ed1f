package fence

import (
	"errors"
	"math/rand/v2"
	"sync"
	"time"
)

// A mistake is a kind of wrong advice. Every run must make each.
type mistake string

const (
	// Who is alive.
	falseYes      mistake = "a heartbeat is accepted unsent"
	falseNo       mistake = "a heartbeat is refused unsent"
	notHeld       mistake = "an answer is not held"
	heldLong      mistake = "an answer is held for no reason"
	refused       mistake = "a success is refused"
	wronglyShown  mistake = "a heartbeat is shown or hidden"
	answeredLate  mistake = "a heartbeat is answered again, later"
	notAdmitted   mistake = "entries are turned away"
	cutOff        mistake = "a snapshot is cut off"
	falseHeard    mistake = "the layer hears a false leader"
	falseFollow   mistake = "the layer follows a false leader"
	falseLead     mistake = "the layer leads a false term"
	falseTerm     mistake = "the layer enters a false term"
	falsePromise  mistake = "the layer promises to a false leader"
	falsePeers    mistake = "the layer has false members"
	falseServers  mistake = "the office and the link have false members"
	falseTimeout  mistake = "the layer has a false time-out"
	layerHushed   mistake = "the layer is hushed or not"
	layerReset    mistake = "the layer forgets what it has measured"
	layerResigned mistake = "the layer resigns"
	layerWaived   mistake = "the layer waives the lease"

	// Who stands, and when to hand over.
	stood       mistake = "a server stands"
	ended       mistake = "a term is given up"
	notWaived   mistake = "a transfer is sent with no waiver"
	notSent     mistake = "a transfer is said to be sent"
	preVoteSoon mistake = "a pre-vote is not held"

	// Which address to call.
	misdirected  mistake = "a call goes to another member"
	broadcast    mistake = "a call goes to every member"
	repeated     mistake = "a call is made twice"
	late         mistake = "a call is made late"
	leftBehind   mistake = "a call is made after it was given up"
	neverMade    mistake = "a call is never made"
	falseSuccess mistake = "a call is said to have succeeded"
	wrongSeat    mistake = "a pipeline or a snapshot goes to another server"
	pipeLost     mistake = "a pipeline is given up"
)

var mistakes = []mistake{
	falseYes, falseNo, notHeld, heldLong, refused, wronglyShown, answeredLate, notAdmitted, cutOff, falseHeard, falseFollow,
	falseLead, falseTerm, falsePromise, falsePeers, falseServers, falseTimeout, layerHushed, layerReset, layerResigned, layerWaived,
	stood, ended, notWaived, notSent, preVoteSoon,
	misdirected, broadcast, repeated, late, leftBehind, neverMade, falseSuccess, wrongSeat, pipeLost,
}

func (m mistake) String() string { return "wrong advice: " + string(m) }

var errAdvised = errors.New("fence: an adviser says no")

// A mood says how often the advisers of one cluster make each mistake. Any goroutine may use it.
type mood struct {
	count func(what string, n float64)

	mu   sync.Mutex
	rand *rand.Rand
	odds map[mistake]float64
}

// swing picks a few mistakes. With all at once, nothing would get far enough to go wrong.
func (m *mood) swing(r *rand.Rand) map[mistake]float64 {
	odds := make(map[mistake]float64)
	for _, each := range mistakes {
		if r.IntN(6) == 0 {
			odds[each] = []float64{0.03, 0.2, 0.2, 1}[r.IntN(4)]
		}
	}
	// These cost no availability, and hide a fault from a leader, so they can be frequent.
	for _, each := range []mistake{falseYes, notHeld, notWaived, preVoteSoon} {
		if r.IntN(2) == 0 {
			odds[each] = 1
		}
	}
	// These have few occasions.
	for _, each := range []mistake{cutOff, wrongSeat, notSent} {
		odds[each] = 0.3
	}
	m.set(odds)
	return odds
}

func (m *mood) set(odds map[mistake]float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.odds = odds
}

// errs draws whether to make a mistake now, and counts it if so.
func (m *mood) errs(kind mistake) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.rand.Float64() >= m.odds[kind] {
		return false
	}
	m.count(kind.String(), 1)
	return true
}

func (m *mood) intN(n int) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.rand.IntN(n)
}

func (m *mood) coin() bool { return m.intN(2) == 0 }

func (m *mood) delay() time.Duration { return pick(m, ms, 10*ms, 80*ms, 400*ms, 1500*ms) }

func pick[T any](m *mood, choices ...T) T { return choices[m.intN(len(choices))] }
