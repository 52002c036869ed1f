//go:build race

package paxos_test

// scaled cuts the long tests down, since the race detector slows them tenfold.
func scaled[T ~int | ~int64](full T) T { return full / 10 }
