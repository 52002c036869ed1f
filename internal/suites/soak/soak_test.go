package soak

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

var length = flag.Duration("soak", 0, "how long to soak; 0 skips the test")

func TestSoak(t *testing.T) {
	if *length == 0 {
		t.Skip("pass -soak 10m to run it")
	}
	c := startCluster(t, settings{ReportEvery: time.Second})
	term, _ := c.total()
	// The load comes on after tuning, when Et is at its floor.
	var busy [4]*demo.Process
	for i := range busy {
		var err error
		busy[i], err = c.group.Start("busy", []string{roleVariable + "=busy"})
		c.must(err)
	}
	time.Sleep(*length)

	// A soak whose load has died proves nothing.
	for _, p := range busy {
		c.must(p.Err())
	}
	for _, p := range c.nodes {
		c.must(p.Err())
		var ets []time.Duration
		for _, r := range reports(p) {
			if r.Ready && r.Et > 0 {
				ets = append(ets, r.Et.Round(time.Millisecond))
			}
		}
		if slices.Sort(ets); len(ets) > 0 {
			t.Logf("%s: %d suspicions; Et from %v to %v, median %v", p.Name(), latest(p).Suspicions, ets[0], ets[len(ets)-1], ets[len(ets)/2])
		}
	}
	after, writes := c.total()
	if after != term {
		t.Errorf("the term went from %d to %d", term, after)
	}
	if t.Logf("%d writes in %v", writes, *length); writes < uint64(length.Seconds()) {
		t.Error("the cluster hardly wrote")
	}
}
