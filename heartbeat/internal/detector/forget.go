package detector

import (
	"encoding/binary"
	"slices"
	"time"
)

const (
	// A forgetting travels among the memories, as two pairs of a kind that earlier releases skip.
	forgettingID, forgettingAge = 2 << 5, 2<<5 | 1
	// Forgettings this close together count as one, as when an operator asks every server.
	sameForgetting = time.Second
)

// A forgetting voids every stall up to a time. It is passed on by its age, since no clocks agree.
// Each hop makes it seem a little later, so its ID lets a node date it only once.
type forgetting struct {
	id uint64 // 0 for none
	at time.Time
}

// amnesia is what a node knows of forgettings.
type amnesia struct {
	latest forgetting
	// known are the last IDs. One that has dropped out and comes again still voids only what is older than itself.
	known [16]uint64
}

// sharedBy reports whether a member whose latest forgetting is f has forgotten all that this node has.
func (a *amnesia) sharedBy(f forgetting) bool {
	return f.id == a.latest.id || f.id != 0 && a.latest.at.Sub(f.at) < sameForgetting
}

// ForgetStalls voids every stall so far, here and on each member that hears of it. The ID is random and not 0.
func (d *Detector) ForgetStalls(id uint64, now time.Time) { d.forget(forgetting{id, now}) }

func (d *Detector) forget(f forgetting) {
	a := &d.amnesia
	if f.id == 0 || f.id == a.latest.id || slices.Contains(a.known[:], f.id) {
		return
	}
	copy(a.known[1:], a.known[:])
	a.known[0] = f.id
	if !f.at.Before(a.latest.at) {
		a.latest = f
		d.memories.dropUpTo(f.at)
		d.costly = time.Time{}
	}
}

// dropUpTo drops what was learned up to a time. A memory's end shows its date. One that lasts only an hour seems older, and goes too.
func (ms *memories) dropUpTo(learned time.Time) {
	for kind := range ms {
		for i, until := range ms[kind] {
			if !until.After(learned.Add(memoryLength)) {
				ms[kind][i] = time.Time{}
			}
		}
	}
}

// AppendForgetting appends the latest forgetting, for as long as a member could remember a stall from before it.
func (d *Detector) AppendForgetting(b []byte, now time.Time) []byte {
	f := d.amnesia.latest
	if f.id == 0 || now.Sub(f.at) >= memoryLength {
		return b
	}
	b = binary.AppendUvarint(append(b, forgettingID), f.id)
	return binary.AppendUvarint(append(b, forgettingAge), uint64(now.Sub(f.at)/time.Millisecond))
}

func parseForgetting(b []byte, now time.Time) (f forgetting) {
	for tag, value := range pairs(b) {
		switch {
		case tag == forgettingID:
			f.id = value
		case tag == forgettingAge && value < uint64(memoryLength/time.Millisecond):
			f.at = now.Add(-time.Duration(value) * time.Millisecond)
		}
	}
	if f.at.IsZero() {
		return forgetting{}
	}
	return f
}
