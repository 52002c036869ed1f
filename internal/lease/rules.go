// Package lease keeps the promises on which leases rest. It has no clock, I/O or goroutine:
// it is told the time. Read it in this order:
//
//	rules.go     the rule, and what a promise is worth
//	voter.go     what one voter owes
//	word.go      when the voters' words lift an assumed promise
//	book.go      the [Book], which holds all the rest: the members, the term, promises and votes
//	credit.go    what a leader has been promised, and when that is a lease
//	witness.go   when a node gives its own word
//	datagram.go  the fields that the Book reads from datagrams, and writes into them
//
// A promise is a voter's word to help elect no other leader for a while. The rule:
//
//  1. A promise ends when its time is up, or on the word of the leader that it was
//     made to, in the same run and term.
//  2. A voter that has forgotten its promises assumes one of length [Limit], to a
//     leader and term unknown, so that no leader's word can end it. It learns the
//     term only from a leader that has held the lease since: no later one existed then.
//  3. A leader counts on no more than the voter would assume, from the moment that
//     it sent the heartbeat. No lease rests on the two exceptions: an answer too slow
//     for such a promise, and one on the host's channel after the time-out was raised.
//  4. An assumed promise is lifted once nobody can count on it. That takes a [Word],
//     given since the voter forgot and in the same configuration, from every voter,
//     or from a quorum that is in one term and knows that its leader has left office.
//     A voter whose membership may have been rewritten gives no word, not even to itself.
//
// So while one node has the lease, no other can gather a quorum of votes.
package lease

import "time"

// Max is the longest promise that a voter ever assumes.
const Max = 2 * time.Second

// FarRTT is the round trip beyond which a promise of length Max runs out before
// it is of use.
const FarRTT = Max * 3 / 4

// Limit returns what a voter with the given configured time-out assumes when it
// has forgotten, and so the most that it promises unless the path is far.
func Limit(timeout time.Duration) time.Duration { return min(timeout, Max) }

// Discount returns how much of a promise the leader's clock may count, if the
// voter's runs 1% faster.
func Discount(promise time.Duration) time.Duration { return promise - promise/100 }

// Worth returns for how long a leader may count on a promise that took rtt to
// fetch. A promise behind a lease is never far: pass 0.
func Worth(promise, rtt time.Duration) time.Duration {
	if rtt <= FarRTT {
		promise = Limit(promise)
	}
	return Discount(promise)
}
