package detector

import (
	"encoding/binary"
	"iter"
	"time"
)

const (
	// memoryLength is how long a stall is remembered. Backups and compactions come daily.
	memoryLength = 24 * time.Hour
	// The part of an allowance above generous lasts only this long.
	longMemoryLength = time.Hour
	// A stall that was harmless calls for an allowance of this many times its length.
	harmlessFactor = 3
	// One that could have cost an election calls for harmfulFactor times its length, and at least
	// generous. The next may be far longer, and one election a day is enough.
	harmfulFactor, generous = 2, 500 * time.Millisecond
	// This node's own stall counts as harmful from this length on, which is the default floor of Et.
	longOwnStall = 50 * time.Millisecond
	// After this many times the limit a failover is the better cure, so nothing is learned.
	hopelessFactor = 2
)

// remember learns from a stall. deposed says that the stall has cost an election.
func (d *Detector) remember(kind int, stall time.Duration, harmful, deposed bool, now time.Time) {
	if stall > hopelessFactor*d.Limit {
		return
	}
	m, allowance := &d.memories[kind], harmlessFactor*stall
	if harmful {
		allowance = max(harmfulFactor*stall, generous)
	}
	m.add(min(allowance, generous), now.Add(memoryLength))
	if stall <= generous {
		return
	}
	// One long stall must not slow every failover. Only those that recur earn a long wait, and renew it.
	recurs := deposed && now.Sub(d.costly) < longMemoryLength
	renews := m.allowance(now) >= max(stall, harmfulFactor*generous)
	if recurs || renews {
		m.add(allowance, now.Add(longMemoryLength))
	}
	if deposed {
		d.costly = now
	}
}

// AppendMemories appends what the other members should know of stalls.
func (d *Detector) AppendMemories(b []byte, now time.Time) []byte {
	return d.memories.appendTo(d.AppendForgetting(b, now), now)
}

// MergeMemories takes what another member knows. Servers are alike, so it all counts,
// except what the group has forgotten and that member has not.
func (d *Detector) MergeMemories(b []byte, now time.Time) {
	theirs := parseForgetting(b, now)
	d.forget(theirs)
	var told memories
	told.merge(b, now)
	if !d.amnesia.sharedBy(theirs) {
		told.dropUpTo(d.amnesia.latest.at)
	}
	for kind := range told {
		for i, until := range told[kind] {
			d.memories[kind].extend(i, until)
		}
	}
}

// An allowance is remembered as the next rung up of a ladder, from 32 ms to 24 s.
const rungs = 20

func rung(i int) time.Duration { return time.Duration(2+i%2) * 16 * time.Millisecond << (i / 2) }

// A memory holds, for each rung, until when an allowance of that length is wanted.
// Two merge by taking the later of each, so members can swap theirs in any order.
type memory [rungs]time.Time

func (m *memory) add(allowance time.Duration, until time.Time) {
	if allowance < rung(0) {
		return // any Et covers it
	}
	i := 0
	for i < rungs-1 && rung(i) < allowance {
		i++
	}
	m.extend(i, until)
}

func (m *memory) extend(i int, until time.Time) {
	if until.After(m[i]) {
		m[i] = until
	}
}

func (m *memory) allowance(now time.Time) time.Duration {
	for i := rungs - 1; i >= 0; i-- {
		if now.Before(m[i]) {
			return rung(i)
		}
	}
	return 0
}

// memories are those of pauses and of freezes.
type memories [2]memory

const pauses, freezes = 0, 1

// appendTo appends each rung that outlasts all above it: a byte with the memory in
// its top three bits and the rung in the rest, then the minutes left as a varint.
// They are rounded down and lose one more, so that no echo prolongs a memory.
func (ms *memories) appendTo(b []byte, now time.Time) []byte {
	for kind := range ms {
		var above time.Duration
		for i := rungs - 1; i >= 0; i-- {
			if left := ms[kind][i].Sub(now)/time.Minute - 1; left > above {
				b, above = binary.AppendUvarint(append(b, byte(kind<<5|i)), uint64(left)), left
			}
		}
	}
	return b
}

// merge reads what appendTo wrote, and skips what a later release may add.
func (ms *memories) merge(b []byte, now time.Time) {
	for tag, minutes := range pairs(b) {
		if kind, i := int(tag>>5), int(tag&31); kind < len(ms) && i < rungs {
			ms[kind].extend(i, now.Add(time.Duration(min(minutes, uint64(memoryLength/time.Minute)))*time.Minute))
		}
	}
}

// pairs yields each byte of a hello's payload with the varint that follows it.
func pairs(b []byte) iter.Seq2[byte, uint64] {
	return func(yield func(byte, uint64) bool) {
		for len(b) > 1 {
			value, n := binary.Uvarint(b[1:])
			if n <= 0 || !yield(b[0], value) {
				return
			}
			b = b[1+n:]
		}
	}
}
