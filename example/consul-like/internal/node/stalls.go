package node

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// LeastStall is the shortest stall that is recorded.
	LeastStall = 100 * time.Millisecond
	// A write that has not returned is reported once it has taken this long.
	leastOngoing = 500 * time.Millisecond
	maxStalls    = 20
)

// A Stall is a time in which the node did not run, or in which a write waited for its disk.
// The plugin has no event for one that costs no suspicion, but clients wait all the same.
type Stall struct {
	Began         time.Time
	Length        time.Duration
	Disk, Ongoing bool
	Standing      // at Began
}

// A Standing is a node's place in the cluster at some time.
type Standing struct {
	Term       uint64
	Voters     int
	Voter, Led bool
}

// stalls holds the node's latest stalls.
type stalls struct {
	mu   sync.Mutex
	past []Stall
	// latest is the stall that would have begun at the last tick.
	latest Stall
	// writes are in flight.
	writes map[*Stall]bool
}

func newStalls() *stalls { return &stalls{writes: map[*Stall]bool{}} }

// tick is called every tickEvery while the process runs.
func (s *stalls) tick(now Standing) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.latest.Began.IsZero() {
		s.end(s.latest)
	}
	s.latest = Stall{Began: time.Now().Add(tickEvery), Standing: now}
}

// write times a write to the disk.
func (s *stalls) write(do func() error) error {
	s.mu.Lock()
	stall := &Stall{Began: time.Now(), Standing: s.latest.Standing, Disk: true}
	s.writes[stall] = true
	s.mu.Unlock()

	err := do()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.writes, stall)
	s.end(*stall)
	return err
}

// end keeps a stall that ends now, if it was long enough. The lock is held.
func (s *stalls) end(stall Stall) {
	stall.Length = time.Since(stall.Began)
	if stall.Length >= LeastStall {
		s.past = append(s.past[max(0, len(s.past)-maxStalls+1):], stall)
	}
}

// list returns the stalls in the order of their ends.
func (s *stalls) list() []Stall {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Without its election, a leader's stall would seem to have been waited out.
	all := slices.DeleteFunc(slices.Clone(s.past), func(stall Stall) bool { return stall.Term+maxFailovers < s.latest.Term })
	// A process that has just woken may be asked before its next tick, and its writes would seem slow.
	pause := s.latest
	pause.Length = time.Since(pause.Began)
	if !pause.Began.IsZero() && pause.Length >= LeastStall {
		all = append(all, pause)
	}
	if len(s.writes) == 0 {
		return all
	}
	oldest := *slices.MinFunc(slices.Collect(maps.Keys(s.writes)), func(a, b *Stall) int { return a.Began.Compare(b.Began) })
	oldest.Length, oldest.Ongoing = time.Since(oldest.Began), true
	if oldest.Length >= leastOngoing {
		all = append(all, oldest)
	}
	return all
}

// A timedStore records the writes that stall, of those that raft and the plugin wait for.
type timedStore struct {
	store
	stalls *stalls
}

func (t timedStore) StoreLogs(entries []*raft.Log) error {
	return t.stalls.write(func() error { return t.store.StoreLogs(entries) })
}

func (t timedStore) Set(key, value []byte) error {
	return t.stalls.write(func() error { return t.store.Set(key, value) })
}

func (t timedStore) SetUint64(key []byte, value uint64) error {
	return t.stalls.write(func() error { return t.store.SetUint64(key, value) })
}
