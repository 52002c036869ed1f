// Package scenario holds only tests. They put whole clusters through faults, by the
// public API and in virtual time. docs/testing.md lists the subjects.
package scenario
