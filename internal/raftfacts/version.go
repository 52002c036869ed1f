// Package raftfacts holds all that leans on hashicorp/raft beyond its documented
// API: what Stats prints, the size of a queue, fields that are borrowed, and how
// the main loop treats a request. Each fact has a test that fails if raft changes.
//
// A fact that can be checked while running is, and a false one is reported through
// the function given to [NewRaft]. Any goroutine may call anything.
package raftfacts

import (
	"cmp"
	"runtime/debug"
	"slices"
)

const module = "github.com/hashicorp/raft"

// Tested lists the versions of raft that this package's tests have passed with.
var Tested = []string{"v1.7.2", "v1.7.3"}

// Untested returns the module and version of raft in a build, and whether it is known not to
// be among Tested. A replacement, such as a fork, never is among them.
func Untested(info *debug.BuildInfo) (version string, untested bool) {
	if info == nil {
		return "", false
	}
	for _, m := range info.Deps {
		if m.Path == module {
			m = cmp.Or(m.Replace, m)
			return m.Path + " " + m.Version, m.Path != module || !slices.Contains(Tested, m.Version)
		}
	}
	return "", false
}
