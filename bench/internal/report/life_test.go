package report

import (
	"slices"
	"strings"
	"testing"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

func lives() *result.Set {
	ours := key(result.ExpLife, result.LAN, 3, system.Default)
	s := &result.Set{
		Runs: []result.Run{{Key: ours, Size: "full"}},
		Lives: []result.Life{
			{Key: ours, Seconds: 43200, Needless: 2, Handovers: 3, UnavailableS: 20}, {Key: ours, Run: 1, Seconds: 43200, Needless: 5, UnavailableS: 30},
			{Key: key(result.ExpLife, result.LAN, 3, system.Stock), Seconds: 1800, Needless: 1},
		},
		Outages: []result.Outage{{Key: ours, Failure: result.PowerLoss, Ms: 50}, {Key: ours, Failure: result.PowerLoss, Ms: 800}},
	}
	for i := range p99Sample {
		s.Outages = append(s.Outages, result.Outage{Key: ours, Failure: result.Crash, Ms: float64(i + 1)})
	}
	restarted := key(result.ExpLifeRestarts, result.LAN, 3, system.Default)
	s.Lives = append(s.Lives, result.Life{Key: restarted, Seconds: 3600, Needless: 3, UnavailableS: 9})
	s.Outages = append(s.Outages, result.Outage{Key: restarted, Failure: result.PowerLoss, Ms: 5000})
	s.Restarts = []result.Restart{
		{Key: restarted, Servers: result.Follower, Ms: 1, Needless: 1}, {Key: restarted, Servers: result.Follower, Ms: 3},
		{Key: restarted, Servers: result.AllServers, Ms: 1200},
	}
	return s
}

func TestLifeTablesShowTheRecordedDays(t *testing.T) {
	text := New(lives()).Markdown()
	wantLine(t, text, "Default", "24 h", "7", "3", "50.0", "4.0")
	wantLine(t, text, "Stock raft", "30 min", "1")
	wantLine(t, text, "crash", "Default", "300", "150", "p99 297")
	wantLine(t, text, "power loss", "Default", "2", "425", "worst 800")
	wantLine(t, text, "Default", "1 h", "3", "1", "9.0", "2 ms", missing, "1200 ms")
}

func TestPublishingKeepsOtherExperiments(t *testing.T) {
	publish := func(doc string, s *result.Set) string {
		t.Helper()
		after, err := fill(doc, New(s).tables(doc))
		if err != nil {
			t.Fatal(err)
		}
		return after
	}
	var empty string
	for _, name := range []string{"headline", "runs"} {
		empty += openMarker + name + " -->\n" + closeMarker + "\n"
	}
	others := invented()
	others.Lives, others.Outages = nil, nil
	first := publish(empty, others)
	if strings.Contains(first, "Needless") {
		t.Errorf("a column without results in\n%s", first)
	}

	both := publish(first, lives())
	wantLine(t, both, "5 regions", "Needless elections in 24 h of stalls, 3 nodes")
	wantLine(t, both, "Default", "300 ms", "300 ms", "300 ms", "7")
	wantLine(t, both, "Stock raft", "1500 ms", "1500 ms", "1500 ms", "1 in 30 min")

	others.Failovers = replaced(key(result.ExpFailover, result.WAN, 5, system.Default), 100)
	last := publish(both, others)
	wantLine(t, last, "5 regions", "Needless elections in 24 h of stalls, 3 nodes")
	wantLine(t, last, "Default", "100 ms", "300 ms", "300 ms", "7")
	_, runs := published(last, "runs")
	if !slices.EqualFunc(runs, []string{"`life`", "`failover`"}, func(row []string, name string) bool { return row[0] == name }) {
		t.Errorf("the runs are %q", runs)
	}
}

func TestTrialsAfterAStallSaySo(t *testing.T) {
	s := new(result.Set)
	for _, experiment := range []string{result.ExpFailover, result.ExpRealFailover} {
		for _, scenario := range []string{result.LAN, result.Killed(result.LAN)} {
			rows := replaced(key(experiment, scenario, 3, system.Default), 50, 500)
			rows[0].EtMs, rows[0].AllowanceMs, rows[1].EtMs, rows[1].AllowanceMs = 50, 48, 50, 500
			s.Failovers = append(s.Failovers, rows...)
		}
	}
	text := New(s).Markdown()
	wantLine(t, text, "Default", "2, 1 after a stall")
	wantLine(t, text, "freeze", "Default", "1", "0.0", "50", "25", "50")
	wantLine(t, text, "freeze, after a stall", "Default", "1", "0.0", "50", "250", "500")
	wantLine(t, text, "kill", "Default", "2")
}
