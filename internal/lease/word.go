package lease

import (
	"slices"
	"time"
)

// A Word is what a voter said of itself. A node gives no word while it leads. Nor
// does it while the latest leader that it has heard in this run is no voter in its
// configuration: such a leader is removing itself, and nobody would wait for its word.
// The same goes for a leader that a rewritten configuration has left out.
type Word struct {
	// Since is a time on the receiver's clock. The other fields were read after it.
	Since time.Time
	// Term is no less than the speaker's stored term. It is never taken from another
	// word, so that a wiped server does not pass for one that remembers its votes.
	Term uint64
	// Ended says that Term had an elected leader, whose time in office is over.
	Ended bool
	// Group identifies the set of voters in the speaker's latest configuration.
	Group uint32
}

// Lift ends the assumed promise if the words show that no lease can rest on it, and
// reports whether it did. Promises that the voter knows of stay.
//
// own is this voter's word, with the present time as Since. voters is the number of
// voters in its latest configuration, of which it must be one. others holds at most
// one word from each of the rest.
func (v *Voter) Lift(own Word, others []Word, voters int) bool {
	if !own.Since.Before(v.assumedEnd) || len(others) >= voters {
		return false
	}
	words := []Word{own}
	for _, w := range others {
		if !w.Since.Before(v.forgotAt) && w.Group == own.Group {
			words = append(words, w)
		}
	}
	// Votes are stored before they are granted, so a quorum that is still in a term has
	// elected no later leader. The election of that term's leader ended all earlier leases.
	endsLastTerm := func(w Word) bool { return w.Ended && countInTerm(words, w.Term) > voters/2 }
	if len(words) == voters || slices.ContainsFunc(words, endsLastTerm) {
		v.assumedEnd = time.Time{}
		return true
	}
	return false
}

func countInTerm(words []Word, term uint64) (count int) {
	for _, w := range words {
		if w.Term == term {
			count++
		}
	}
	return count
}
