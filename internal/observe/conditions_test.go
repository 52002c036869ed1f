package observe

import (
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

func TestAFaultThatLastsIsLoggedOnceAndCountedOnce(t *testing.T) {
	links := map[rune]Link{
		'u': {Led: true, Path: "udp"},
		'i': {Led: true, Path: "inner"},
		's': {Led: true}, // stopped, after a last answer on the inner transport
		'n': {Led: true, Path: "none"},
		'f': {Path: "inner"}, // as a follower sees a stock leader
	}
	for samples, want := range map[string][]string{
		"iiuiiniuuu":   nil,
		"isssssiiuuu":  nil,
		"unnnuuuffff":  nil,
		"iiiiiniiiuuu": {offUDP},
	} {
		var log logbuf.Buffer
		c := Conditions{Journal: newJournal(), Log: hclog.New(&hclog.LoggerOptions{Output: &log})}
		for _, sample := range samples {
			c.Look(heartbeat.Allowances{}, "", []Link{links[sample]})
		}
		if !slices.EqualFunc(log.Lines(), want, strings.Contains) {
			t.Errorf("%s: logged %q", samples, log.Lines())
		}
		if got := c.Fallbacks.Load(); got > 1 || (got == 1) != slices.Contains(want, offUDP) {
			t.Errorf("%s: counted %d", samples, got)
		}
	}
}

func TestAConditionThatPassesIsNoEvent(t *testing.T) {
	c := Conditions{Journal: newJournal()}
	for _, sample := range "ggbggbbbb" {
		unarmed, path := "", "udp"
		if sample == 'b' {
			unarmed, path = "why", "none"
		}
		c.Look(heartbeat.Allowances{}, unarmed, []Link{{Path: path}})
	}
	got, want := c.Journal.Events(), []event.Kind{event.Armed, event.PathChanged, event.Disarmed}
	if !slices.EqualFunc(got, want, func(e event.Event, k event.Kind) bool { return e.Kind == k }) {
		t.Errorf("got %q, want %v", got, want)
	}
	c.Look(heartbeat.Allowances{}, "", nil)
	if len(c.paths) > 0 {
		t.Errorf("a member that has left is remembered: %v", c.paths)
	}
}
