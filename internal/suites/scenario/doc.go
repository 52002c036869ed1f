// Package scenario holds only tests. They put whole clusters through faults, by the
// public API and in virtual time. Each file has one subject, and docs/testing.md
// says how to add a test.
package scenario
