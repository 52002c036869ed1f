package overview

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

const ms = time.Millisecond

// healthy returns the reports of the voters a, b and c, of which a leads.
func healthy() (reports []Report) {
	names := []string{"a", "b", "c"}
	for _, name := range names {
		reports = append(reports, Report{Member: node.Member{Name: name, Voter: true}, Status: &node.Status{
			Name: name, State: "Follower", Term: 2, Leader: "a", Members: names, HeartbeatTimeout: time.Second,
			Dynatune: true, Armed: true, FailureTolerance: 1, FailureToleranceKnown: true,
		}})
	}
	reports[0].Status.State = "Leader"
	reports[0].Status.Peers = []node.Peer{
		{Name: "b", Tuned: true, LagKnown: true, RTT: ms, Timeout: 20 * ms},
		{Name: "c", Tuned: true, LagKnown: true, RTT: 5 * ms, Timeout: 40 * ms},
	}
	return reports
}

func TestHealthAndCosts(t *testing.T) {
	for name, test := range map[string]struct {
		change        func(r []Report)
		health, waits string
	}{
		"healthy": {func([]Report) {}, "good Leader a, term 2 The cluster would survive 1 failure.", "25 ms,40 ms,40 ms"},
		"a pause has been learned": {
			func(r []Report) { r[1].Status.Allowances.Pause = 500 * ms }, "good", "25 ms,500 ms,40 ms"},
		"a follower answers and lags": {
			func(r []Report) { r[0].Status.FailureTolerance, r[0].Status.Peers[1].Lag = 0, 900 },
			"warn Leader a, term 2 The cluster would not survive a failure. c does not keep up", "no quorum"},
		"the plugin's figure is old": {
			func(r []Report) { r[2].Status = nil }, "warn Leader a, term 2 The cluster would not survive a failure. c does not answer.", "no quorum"},
		"the leader has not yet stepped down": {
			func(r []Report) { r[1].Status, r[2].Status = nil, nil }, "bad No quorum Writes need 2 of 3 voters, and b reaches 1.", ""},
		"the leader is deposed": {func(r []Report) { r[1].Status.Term = 3 }, "bad No leader", ""},
		"the leader has another token": {
			func(r []Report) { r[0].Status, r[0].OtherToken = nil, true },
			"warn Leader a, term 2 The cluster would survive 1 failure. a has another token", ""},
		"the agent was removed": {func(r []Report) { r[0].Status.Members = []string{"a", "c"} }, "bad b is not a member", ""},
		"stock raft": {
			func(r []Report) {
				*r[0].Status = node.Status{Name: "a", State: "Leader", Term: 2, HeartbeatTimeout: time.Second}
			}, "warn Leader a, term 2 The cluster would survive 1 failure. Fast failover is off: a runs stock raft.", "up to 3.0 s"},
	} {
		reports := healthy()
		test.change(reports)
		o := Of("b", reports, time.Time{})
		var waits []string
		for _, cost := range o.Costs {
			waits = append(waits, cost.Wait)
		}
		if health := fmt.Sprintf("%s %s %s", o.Health.Level, o.Health.Headline, o.Health.Detail); !strings.HasPrefix(health, test.health) || strings.Join(waits, ",") != test.waits {
			t.Errorf("%s: got %q and %q, want %q and %q", name, health, waits, test.health, test.waits)
		}
	}
}

// elected is server's event for a term, after it had no leader between two times in milliseconds.
func elected(server, previous, leader raft.ServerID, term uint64, cause event.Cause, from, to int64, missing ...raft.ServerID) event.Event {
	return event.Event{
		Kind: event.LeaderElected, Server: server, Previous: previous, Leader: leader, Term: term, Cause: cause,
		Time: time.UnixMilli(to), Outage: time.Duration(to-from) * ms, Missing: missing,
	}
}

func as(kind event.Kind, e event.Event) event.Event {
	e.Kind = kind
	return e
}

func TestHistory(t *testing.T) {
	for name, test := range map[string]struct {
		events []event.Event
		want   []string
	}{
		"only the former leader names a rebalance": {
			[]event.Event{elected("a", "a", "b", 3, event.Rebalance, 0, 9), elected("b", "a", "b", 3, event.Transfer, 5, 8)},
			[]string{"8 ms: Leader a handed over to a clearly better server. b took over in term 3."}},
		"only the former leader counts a hung disk": {
			[]event.Event{elected("a", "a", "b", 3, event.Resignation, 0, 2001), elected("b", "a", "b", 3, event.Resignation, 1995, 2000)},
			[]string{"2.0 s: Leader a resigned"}},
		"a long pause counts until the election": {
			[]event.Event{elected("a", "a", "b", 3, event.Pause, 0, 9000), elected("b", "a", "b", 3, event.Silence, 0, 50)},
			[]string{"50 ms: Leader a was paused"}},
		"a leader that is cut off is no lost quorum": {
			[]event.Event{elected("a", "a", "b", 3, event.Quorum, 0, 9000, "b", "c"), elected("b", "a", "b", 3, event.Silence, 0, 50)},
			[]string{"50 ms: Leader a fell silent"}},
		"nor is a follower that is cut off": {
			[]event.Event{elected("b", "a", "b", 3, event.Unknown, 5000, 5010), elected("c", "a", "b", 3, event.Quorum, 0, 9000, "a", "b")},
			[]string{"10 ms: Leader a was lost"}},
		"thawed followers miss most of the outage": {
			[]event.Event{elected("a", "a", "b", 3, event.Quorum, 0, 6006, "b", "c"), elected("b", "a", "b", 3, event.Silence, 6000, 6005)},
			[]string{"6.0 s: Writes stopped for want of a quorum: b and c did not answer a. b took over"}},
		"a crash that leaves no quorum": {
			[]event.Event{elected("b", "a", "b", 3, event.Quorum, 0, 6000, "a", "c"), elected("c", "", "b", 3, event.Start, 5900, 6001)},
			[]string{"6.0 s: Writes stopped for want of a quorum: a and c did not answer b."}},
		"a leader sleeps through two elections": {
			[]event.Event{
				elected("a", "", "a", 2, event.Start, 0, 10), elected("a", "a", "c", 4, event.Pause, 100, 9000),
				elected("b", "a", "b", 3, event.Silence, 100, 150), elected("c", "b", "c", 4, event.Crash, 5000, 5007)},
			[]string{"7 ms: Leader b crashed. c took", "50 ms: Leader a was paused", ": a started, and was elected in term 2."}},
		"a restart is no election":              {[]event.Event{elected("b", "", "a", 2, event.Start, 0, 10)}, nil},
		"one follower's silence stops no write": {[]event.Event{as(event.LeaderBack, elected("b", "a", "a", 2, event.Silence, 0, 90))}, nil},
		"both followers' silence does": {
			[]event.Event{as(event.LeaderBack, elected("b", "a", "a", 2, event.Silence, 0, 90)), as(event.LeaderBack, elected("c", "a", "a", 2, event.Silence, 5, 85))},
			[]string{"80 ms: Leader a fell silent: its host or the network failed. It was back before an election."}},
	} {
		for _, skew := range []time.Duration{0, -time.Hour, time.Hour} {
			reports := healthy()
			reports[0].Skew = skew
			for _, e := range test.events {
				r := reports[e.Server[0]-'a']
				e.Time = e.Time.Add(r.Skew)
				r.Status.Events = append(r.Status.Events, e)
			}
			var got []string
			for _, row := range Of("b", reports, time.Time{}).History {
				got = append(got, row.Down+": "+row.Text)
			}
			if !slices.EqualFunc(got, test.want, strings.HasPrefix) {
				t.Errorf("%s, with a's clock %v ahead: got %q, want %q", name, skew, got, test.want)
			}
		}
	}
}

func TestStallsInTheHistory(t *testing.T) {
	paused := func(from, to int64) node.Stall {
		return node.Stall{Began: time.UnixMilli(from), Length: time.Duration(to-from) * ms, Standing: node.Standing{Term: 2, Voters: 3, Voter: true}}
	}
	disk := func(s node.Stall) node.Stall { s.Disk = true; return s }
	ofFive := func(s node.Stall) node.Stall { s.Voters = 5; return s }
	led := func(s node.Stall) node.Stall { s.Led = true; return s }
	for name, test := range map[string]struct {
		stalls [3][]node.Stall
		events []event.Event
		want   []string
	}{
		"one follower's stall stops no write": {[3][]node.Stall{1: {paused(0, 900)}, 2: {disk(paused(1000, 1900))}}, nil, nil},
		"both followers' do, while they overlap": {
			[3][]node.Stall{1: {paused(0, 400)}, 2: {disk(paused(100, 900))}}, nil,
			[]string{"300 ms: Writes stopped for want of a quorum: b was paused, and the disk of c stalled. There was no election."}},
		"all disks are not the leader's fault": {
			[3][]node.Stall{{led(disk(paused(0, 8000)))}, {disk(paused(300, 8000))}, {disk(paused(300, 8020))}}, nil,
			[]string{"8.0 s: Writes stopped for want of a quorum: the disks of a, b and c stalled."}},
		"a stall is judged by the voters of its time": {
			[3][]node.Stall{1: {ofFive(paused(0, 900))}, 2: {ofFive(paused(0, 900))}}, nil, nil},
		"a pause is not the disk's fault": {
			[3][]node.Stall{{led(disk(paused(0, 215))), led(paused(10, 210))}}, nil, []string{"200 ms: Leader a was paused."}},
		"a suspicion of the same pause is no second row": {
			[3][]node.Stall{{led(paused(10, 210))}}, []event.Event{as(event.LeaderBack, elected("b", "a", "a", 2, event.Pause, 0, 215))},
			[]string{"200 ms: Leader a was paused."}},
		"a stall explains a stock election, and ends with it": {
			[3][]node.Stall{{led(paused(0, 9000))}}, []event.Event{elected("b", "a", "b", 3, event.Unknown, 0, 1500)},
			[]string{"1.5 s: Leader a was paused. b took over"}},
		"a leader that does not know of its successor holds up nobody": {
			[3][]node.Stall{{led(paused(500, 900))}}, []event.Event{elected("b", "a", "b", 3, event.Silence, 0, 50)},
			[]string{"50 ms: Leader a fell silent"}},
	} {
		for _, skew := range []time.Duration{0, time.Hour} {
			reports := healthy()
			reports[0].Skew, reports[1].Status.Events = skew, test.events
			for i, r := range reports {
				for _, s := range test.stalls[i] {
					s.Began = s.Began.Add(r.Skew)
					r.Status.Stalls = append(r.Status.Stalls, s)
				}
			}
			var got []string
			for _, row := range Of("b", reports, time.Time{}).History {
				got = append(got, row.Down+": "+row.Text)
			}
			if !slices.EqualFunc(got, test.want, strings.HasPrefix) {
				t.Errorf("%s, with a's clock %v ahead: got %q, want %q", name, skew, got, test.want)
			}
		}
	}
}

func TestHistoryOfAnEarlierRelease(t *testing.T) {
	reports := healthy()
	reports[1].Status.Failovers = []node.Failover{{Term: 2, From: "c", To: "a", Length: 1500 * ms}}
	got := Of("b", reports, time.Time{}).History
	if len(got) != 1 || got[0].Down != "1.5 s" || got[0].Text != "Leader c was lost, and no node recorded why. a took over in term 2." {
		t.Errorf("got %+v", got)
	}
}

func TestAnOutageThatGoesOnIsToldByTheFormerLeader(t *testing.T) {
	reports := healthy()
	for i, e := range []event.Event{
		elected("a", "a", "", 2, event.Quorum, 0, 500, "c"),
		elected("b", "a", "", 2, event.Quorum, 500, 1500, "a", "c"),
		elected("c", "", "", 2, event.Quorum, 3000, 3900, "a", "b"),
	} {
		*reports[i].Status = node.Status{Name: reports[i].Name, Events: []event.Event{as(event.QuorumLost, e)}}
	}
	got := Of("b", reports, time.UnixMilli(4000)).History
	if len(got) != 1 || !got[0].Ongoing || got[0].Down != "4.0 s" || !strings.Contains(got[0].Text, "quorum: c did not answer a.") {
		t.Errorf("got %+v", got)
	}
}
