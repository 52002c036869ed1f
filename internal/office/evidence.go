package office

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/handover"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
)

// A leader that keeps an entry waiting asks its voters whether they would do better. The content
// of that parcel is kind(1) write(1), and that of its receipt is a [handover.Answer]. Further bytes are ignored.
const (
	// ParcelKind is the first byte of the question.
	ParcelKind = 5
	// probeKey is all that the plugin ever writes to the host's store.
	probeKey = "dynatune.probe"
	// A write that takes longer than this is answered as failed, so that the question keeps no connection.
	longestProbe = time.Second
)

// askVoters has the answers that come in time added to those of the present look. The lock is held.
func (g *Reign) askVoters(write bool) {
	question, answers := []byte{ParcelKind, 0}, g.answers
	if write {
		question[1] = 1
	}
	for _, f := range g.voters {
		to := f.server
		g.office.g.Work.Go(func() {
			content, err := g.office.g.Ask(guard.Greeting, to, question)
			if err != nil {
				return
			}
			var a handover.Answer
			_, _ = binary.Decode(content, binary.BigEndian, &a) // it stays zero for stock raft and earlier releases
			g.mu.Lock()
			defer g.mu.Unlock()
			answers[to.ID] = a
		})
	}
}

// Serve is the [guard.Handler] for the question.
func (o *Office) Serve(_ raft.ServerID, question []byte, reply func([]byte)) {
	r := o.running()
	if r == nil || len(question) < 2 {
		reply(nil)
		return
	}
	a := handover.Answer{Understood: true, Busy: !o.g.Idle(), HasStore: o.Store != nil, Handovers: o.handovers()}
	a.Applied, _ = o.applied(r)
	o.g.Work.Go(func() {
		a.Wrote = a.HasStore && question[1] != 0 && o.tryDisk(r.CurrentTerm())
		content, _ := binary.Append(nil, binary.BigEndian, a) // fails only for a type of no fixed size
		reply(content)
	})
}

// tryDisk reports whether the store has taken a write. A store that hangs is given no second one, and Close waits no longer than longestProbe for it.
func (o *Office) tryDisk(term uint64) bool {
	if !o.probing.CompareAndSwap(false, true) {
		return false
	}
	wrote := make(chan bool, 1)
	go func() {
		defer o.probing.Store(false)
		wrote <- o.Store.SetUint64([]byte(probeKey), term) == nil
	}()
	select {
	case ok := <-wrote:
		return ok
	case <-time.After(longestProbe):
		return false
	}
}

// applied returns how far the state machine has come, if that is known. Raft shows it only
// some entries, so one that has nothing to do has come as far as raft has.
func (o *Office) applied(r *raftfacts.Raft) (index uint64, known bool) {
	handed := r.AppliedIndex()
	drained := r.Unapplied() == 0
	index, idle, known := o.Applied()
	if known && drained && idle {
		index = max(index, handed)
	}
	return index, known
}

// noteHandover remembers that a stall has made this server hand over.
func (o *Office) noteHandover() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stalls = append(o.stalls[max(len(o.stalls)-handover.MostDoublings, 0):], time.Now())
}

// handovers returns how many of those still count.
func (o *Office) handovers() uint8 {
	o.mu.Lock()
	defer o.mu.Unlock()
	forgotten, _ := slices.BinarySearchFunc(o.stalls, time.Now().Add(-handover.Memory), time.Time.Compare)
	return uint8(len(o.stalls) - forgotten)
}
