package observe

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/logbuf"
)

func TestAFaultThatLastsIsLoggedOnceAndCountedOnce(t *testing.T) {
	fresh := heartbeat.PeerStatus{Reachable: true, Heard: time.Now().Add(time.Hour)}
	links := map[rune]Link{
		'b': {Led: true, Path: "udp", PeerStatus: fresh},                                                // on both
		'u': {Led: true, Path: "udp", PeerStatus: fresh, Blocked: true},                                 // only on UDP
		'l': {Led: true, Path: "udp", PeerStatus: heartbeat.PeerStatus{Reachable: true}, Blocked: true}, // stopped, and still counts as reachable
		'i': {Led: true, Path: "inner"},                                                                 // only on the inner transport
		's': {Led: true},                                                                                // stopped, after a last answer on that
		'n': {Led: true, Path: "none", Blocked: true},
	}
	for samples, want := range map[string][]string{
		"iibiinibbb":   nil,
		"isssssiibbb":  nil,
		"ullllnnnbbb":  nil,
		"iiiiiniiibbb": {offUDP, mended},
		"uuuunuuubbb":  {offInner, mended},
	} {
		var log logbuf.Buffer
		c := Conditions{Journal: newJournal(), Log: hclog.New(&hclog.LoggerOptions{Output: &log})}
		for _, sample := range samples {
			c.Look(1, heartbeat.Allowances{}, "", []Link{links[sample]})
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
	for _, sample := range "ggbggbbb" {
		unarmed, path := "", "udp"
		if sample == 'b' {
			unarmed, path = "why", "none"
		}
		c.Look(1, heartbeat.Allowances{}, unarmed, []Link{{Path: path}})
	}
	got, want := c.Journal.Events(), []event.Kind{event.Armed, event.PathChanged, event.Disarmed}
	if !slices.EqualFunc(got, want, func(e event.Event, k event.Kind) bool { return e.Kind == k }) {
		t.Errorf("got %q, want %v", got, want)
	}
	c.Look(1, heartbeat.Allowances{}, "", nil)
	if len(c.peers) > 0 {
		t.Errorf("a member that has left is remembered: %v", c.peers)
	}
}
