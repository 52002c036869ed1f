//go:build !race

package paxos_test

// scaled returns the count or length that a long test uses: here, all of it.
func scaled[T ~int | ~int64](full T) T { return full }
