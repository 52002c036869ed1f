package reads

import (
	"sync"
	"sync/atomic"

	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// progress is what is known of the state machine. It has no clock.
//
// Raft shows a state machine only some entries, and does not say at which index a snapshot
// was taken. So progress comes from two sources: calls of the state machine, and barriers.
type progress struct {
	tracked atomic.Bool
	// The state holds every entry up to through, and one of the given term. Both are written under the lock.
	through, term atomic.Uint64
	// epoch counts the starts and ends of restores. What was learned in one epoch says nothing of the next.
	// torn says that a restore is under way, or has failed. These too are written under the lock.
	epoch atomic.Uint64
	torn  atomic.Bool
	// begun counts raft's calls of the state machine. It needs no lock, which every write would pay for.
	begun atomic.Uint64

	mu sync.Mutex
	// changed is an index since which the state has not changed. A follower that has reached it needs no later entry.
	changed uint64
	ended   uint64 // of the calls that have begun

	wanted uint64 // the lowest index that is waited for, or 0
	news   wake.Signal
}

func (p *progress) beginApply() { p.begun.Add(1) }

// endApply takes a term of 0 if raft has named none.
func (p *progress) endApply(index, term uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ended++
	if !p.torn.Load() { // entries do not mend what a restore has left
		p.changed = index
		p.advance(index, term)
	}
}

// beginRestore forgets all progress, since a snapshot may be older than the state.
func (p *progress) beginRestore() {
	p.beginApply()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.epoch.Add(1)
	p.changed = 0
	p.torn.Store(true)
	p.through.Store(0)
}

func (p *progress) endRestore(ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ended++
	p.epoch.Add(1)
	p.torn.Store(!ok)
}

// settle takes a barrier's proof, begun in the given epoch, that all entries up to index are done.
func (p *progress) settle(epoch, index, term uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if epoch != p.epoch.Load() || p.torn.Load() {
		return
	}
	// If the host has given raft its own state machine by mistake, unseen entries may have been commands.
	// The sign is that no call was ever seen, and that more than this barrier has been committed since the last.
	if p.changed == 0 || p.begun.Load() == 0 && index > p.through.Load()+1 {
		p.changed = index
	}
	p.advance(index, term)
}

func (p *progress) advance(index, term uint64) {
	p.through.Store(max(p.through.Load(), index))
	if term > p.term.Load() {
		p.term.Store(term)
	}
	if p.wanted != 0 && index >= p.wanted {
		p.wanted = 0
		p.news.Broadcast()
	}
}

// A sighting is one look at the state machine, on the way to an index.
type sighting struct {
	reached bool
	changed uint64          // if reached
	news    <-chan struct{} // otherwise closed when the index may have been reached
	idle    bool
	calls   uint64
}

// idleSince reports whether the state machine has done nothing since an earlier look.
func (s sighting) idleSince(earlier sighting) bool { return earlier.idle && s.calls == earlier.calls }

// watch looks whether the state holds index, and arranges for news if it does not.
func (p *progress) watch(index uint64) sighting {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.through.Load() >= index {
		return sighting{reached: true, changed: p.changed}
	}
	if p.wanted == 0 || index < p.wanted {
		p.wanted = index
	}
	begun := p.begun.Load()
	return sighting{news: p.news.Wait(), idle: begun == p.ended && !p.torn.Load(), calls: begun}
}
