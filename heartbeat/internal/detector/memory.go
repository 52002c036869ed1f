package detector

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/instant"
)

const (
	// memoryLength is how long a stall is remembered. Backups and compactions come daily.
	memoryLength = 24 * time.Hour
	// The part of an allowance above generous mostly lasts only this long.
	longMemoryLength = time.Hour
	// Elections this close together count as one in a day. Another member may have told of this very one, and each hop rounds its date.
	sameElection = 10 * time.Minute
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
	counted, tomorrow := &d.memories[elections], now.Add(memoryLength)
	uncounted := deposed && tomorrow.Sub(counted[0]) > sameElection
	switch {
	case recurs || renews:
		m.add(allowance, now.Add(longMemoryLength))
	case uncounted && now.Before(counted[1]): // the third in a day: they come too far apart for an hour's memory
		m.add(allowance, tomorrow)
	}
	if uncounted {
		counted[0], counted[1] = tomorrow, counted[0]
	}
	if deposed {
		d.costly = now
	}
}

// AppendMemories appends what the other members should know of stalls, which is each rung that outlasts
// all above it: a byte with the memory in its top three bits and the rung in the rest, then the minutes
// left as a varint. They are rounded down and lose one more, so that no echo prolongs a memory.
func (d *Detector) AppendMemories(b []byte, now time.Time) []byte {
	b = d.AppendForgetting(b, now)
	for kind, m := range d.memories {
		var above time.Duration
		for i, until := range slices.Backward(m[:]) {
			if left := until.Sub(now)/time.Minute - 1; left > above {
				b, above = binary.AppendUvarint(append(b, byte(kind<<5|i)), uint64(left)), left
			}
		}
	}
	return b
}

// MergeMemories takes what another member knows. Servers are alike, so it all counts, except what
// the group has forgotten and that member has not. It skips what a later release may add.
func (d *Detector) MergeMemories(b []byte, now time.Time) {
	var theirs forgetting
	for len(b) > 1 {
		value, size := binary.Uvarint(b[1:])
		if size <= 0 {
			return
		}
		switch kind, i := int(b[0]>>5), int(b[0]&31); {
		case b[0] == forgettingID:
			theirs.id = value
		case b[0] == forgettingAge && value < uint64(memoryLength/time.Millisecond):
			theirs.at = now.Add(-time.Duration(value) * time.Millisecond)
			if !d.forgotten.covers(theirs) {
				d.ForgetStalls(theirs.id, theirs.at)
			}
		case kind < len(d.memories) && kind != forgettings && i < rungs:
			until := now.Add(time.Duration(min(value, uint64(memoryLength/time.Minute))) * time.Minute)
			if theirs.covers(d.forgotten) || d.forgotten.spares(until) {
				d.memories[kind][i] = instant.Max(d.memories[kind][i], until)
			}
		}
		b = b[1+size:]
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
	m[i] = instant.Max(m[i], until)
}

func (m *memory) allowance(now time.Time) time.Duration {
	for i, until := range slices.Backward(m[:]) {
		if now.Before(until) {
			return rung(i)
		}
	}
	return 0
}

// These are the memories, as hellos number them.
const (
	pauses = iota
	freezes
	// forgettings stays empty, since its number marks a forgetting.
	forgettings
	// The first two rungs of elections say until when the last two count that long stalls have cost.
	elections
	memories
)
