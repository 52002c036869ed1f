// Package soak holds only a test, which runs three real processes under writes
// beside four that keep the processors busy, and wants no election:
//
//	go test ./internal/soak -soak 10m -timeout 15m -v
package soak
