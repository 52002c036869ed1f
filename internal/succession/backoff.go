package succession

import "time"

const (
	// This many leaders in a row may fail young, and are each replaced at once.
	freeFailures = 4
	firstBackoff = 100 * time.Millisecond
)

// A Backoff slows succession down while it cures nothing, so that a fault that
// every leader meets does not become a storm of elections. The zero value is ready.
type Backoff struct {
	term  uint64
	began time.Time
	young int // leaders in a row, up to that of term, that have not grown old
}

// Note records the leader of term, and whether it is suspected. A leader is young
// for two of its leases, or two seconds.
func (b *Backoff) Note(term uint64, suspected bool, now time.Time, lease time.Duration) {
	if term != b.term {
		b.term, b.began, b.young = term, now, b.young+1
	}
	if !suspected && now.Sub(b.began) > max(2*lease, 2*time.Second) {
		b.young = 0
	}
}

// Wait returns how long to hold back, which is at most limit.
func (b *Backoff) Wait(limit time.Duration) time.Duration {
	if b.young <= freeFailures {
		return 0
	}
	return min(firstBackoff<<min(b.young-freeFailures-1, 20), limit)
}
