// Package soak holds only tests, which run three real processes under writes and
// want no election: beside four that keep the processors busy, and when stopped.
//
//	go test ./internal/suites/soak -run TestSoak -soak 10m -timeout 15m -v
//	go test ./internal/suites/soak -run TestPauses -pauses 50 -timeout 30m -v
package soak
