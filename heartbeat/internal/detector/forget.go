package detector

import (
	"encoding/binary"
	"time"
)

const (
	// A forgetting travels ahead of the memories, as two pairs of a kind that earlier releases skip.
	forgettingID, forgettingAge = forgettings << 5, forgettings<<5 | 1
	// Forgettings this close together count as one, as when an operator asks every server.
	sameForgetting = time.Second
)

// A forgetting voids every stall up to a time. It is passed on by its age, since no clocks agree.
// Each hop makes it seem a little later, so its ID lets a node date it only once.
type forgetting struct {
	id uint64 // 0 for none
	at time.Time
}

// covers reports whether f voids all that other does.
func (f forgetting) covers(other forgetting) bool {
	return f.id == other.id || other.at.Sub(f.at) < sameForgetting
}

// spares reports whether a memory was learned after f. A memory's end shows its date. One that lasts only an hour seems older.
func (f forgetting) spares(until time.Time) bool { return until.After(f.at.Add(memoryLength)) }

// ForgetStalls voids every stall up to a time, here and on each member that hears of it. The ID is random and not 0.
func (d *Detector) ForgetStalls(id uint64, upTo time.Time) {
	d.forgotten, d.costly = forgetting{id, upTo}, time.Time{}
	for kind := range d.memories {
		for i, until := range d.memories[kind] {
			if !d.forgotten.spares(until) {
				d.memories[kind][i] = time.Time{}
			}
		}
	}
}

// AppendForgetting appends the latest forgetting, for as long as a member could remember a stall from before it.
func (d *Detector) AppendForgetting(b []byte, now time.Time) []byte {
	f := d.forgotten
	if f.id == 0 || now.Sub(f.at) >= memoryLength {
		return b
	}
	b = binary.AppendUvarint(append(b, forgettingID), f.id)
	return binary.AppendUvarint(append(b, forgettingAge), uint64(now.Sub(f.at)/time.Millisecond))
}
