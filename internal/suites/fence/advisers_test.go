package fence

import (
	"reflect"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// field returns the address of an unexported field. It panics unless that is a T.
func field[T, S any](of *S, name string) *T {
	f := reflect.ValueOf(of).Elem().FieldByName(name)
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Interface().(*T)
}

func guardOf(plugin *dynatune.Transport) *guard.Guard { return *field[*guard.Guard](plugin, "guard") }

func adviserOf(g *guard.Guard) *guard.Adviser { return field[guard.Adviser](g, "adviser") }

// mislead wraps the advisers of a plugin that has no raft yet.
func (s *schedule) mislead(_ *node, plugin *dynatune.Transport) raft.Transport {
	g := guardOf(plugin)
	link, adviser := field[guard.Link](g, "link"), adviserOf(g)
	*link, *adviser = wrongLink{*link, s.mood, g, &s.transfers}, wrongAdviser{*adviser, s.mood, g}
	return plugin
}

type wrongAdviser struct {
	guard.Adviser
	*mood
	g *guard.Guard
}

func (a wrongAdviser) Shows(beat heartbeat.Beat) bool {
	if a.errs(answeredLate) {
		time.AfterFunc(a.delay(), func() { a.g.Layer.Answer(beat, beat.Term) })
	}
	return a.Adviser.Shows(beat) != a.errs(wronglyShown)
}

func (a wrongAdviser) Admit(r guard.Request) bool { return !a.errs(notAdmitted) && a.Adviser.Admit(r) }

func (a wrongAdviser) Arriving(snapshot *guard.Arrival) error {
	if a.errs(cutOff) {
		return errAdvised
	}
	return a.Adviser.Arriving(snapshot)
}

func (a wrongAdviser) PreVote(term uint64) error {
	if a.errs(preVoteSoon) {
		return nil
	}
	return a.Adviser.PreVote(term)
}

func (a wrongAdviser) Lead(t *guard.Term, servers []raft.Server) guard.Steward {
	return wrongSteward{a.Adviser.Lead(t, servers), a.mood, new(sync.Map)}
}

type wrongSteward struct {
	guard.Steward
	*mood
	justRefused *sync.Map // has the followers whose last append was refused
}

func (s wrongSteward) Heartbeat(to raft.Server) (accepted bool, err error) {
	switch {
	case s.errs(falseYes):
		return true, nil
	case s.errs(falseNo):
		return false, pick(s.mood, nil, errAdvised)
	}
	return s.Steward.Heartbeat(to)
}

// Hold wrongly refuses no two appends in a row, since the steward is trusted with that. Raft goes back an
// entry at each refusal, and at last sends a snapshot, which a follower installs even over a newer state.
func (s wrongSteward) Hold(r guard.Request, success bool, abort <-chan struct{}) (refuse bool, err error) {
	var again bool
	if r.Append != nil {
		_, again = s.justRefused.LoadAndDelete(r.Peer)
	}
	switch {
	case s.errs(heldLong):
		time.Sleep(s.delay())
		return false, nil
	case !again && s.errs(refused):
		s.justRefused.Store(r.Peer, true)
		return true, nil
	case s.errs(notHeld):
		return false, nil
	}
	return s.Steward.Hold(r, success, abort)
}

func (s wrongSteward) Refusals(id raft.ServerID) <-chan struct{} {
	if !s.errs(pipeLost) {
		return s.Steward.Refusals(id)
	}
	lost := make(chan struct{})
	time.AfterFunc(s.delay(), func() { close(lost) })
	return lost
}

func (s wrongSteward) Transfer(to raft.ServerID, send func() error) error {
	switch {
	case s.errs(notSent):
		return nil
	case s.errs(notWaived):
		return send()
	}
	return s.Steward.Transfer(to, send)
}
