//go:build unix

package consullike

import (
	"net/http"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/event"
)

// The scenes that are about what happened.

func testSceneWaitedPause(t *testing.T, st stage) {
	s, began := healthy("n1", 2, "n3"), time.Now().Add(-3*time.Minute)
	s[0].Status.Stalls = []stall{{Began: began, Length: 200 * ms, Term: 2, Voters: 3, Voter: true, Led: true}}
	s[2].Status.Stalls = []stall{{Began: began.Add(time.Minute), Length: 400 * ms, Term: 2, Voters: 3, Voter: true}} // The others commit without it.
	for _, m := range s {
		m.Status.Allowances.Pause, m.Status.Learned.Pause = 500*ms, began.Add(400*ms)
	}
	b := st.open(t, s)
	b.wantOnly("#failovers tr", "Leader n1 was paused", "no election", "200 ms")
	b.want("#costs tr", "hangs", "learned 3 min ago", "n1 was paused for 200 ms", "500 ms")
	b.fits("waited-out")
}

func testSceneFrozenMajority(t *testing.T, st stage) {
	s, began := healthy("n2", 3, "n3"), time.Now().Add(-time.Minute)
	s[0].Status.saw(event.LeaderElected, event.Pause, began, 5357*ms).Stalled = 5105 * ms
	s[1].Status.saw(event.LeaderElected, event.Quorum, began.Add(5270*ms), 83*ms)
	back := s[2].Status.saw(event.LeaderBack, event.Quorum, began, 5020*ms, "n1", "n2")
	back.Term, back.Leader = 2, "n1"
	s[2].Status.saw(event.LeaderElected, event.Pause, began, 5377*ms)
	b := st.open(t, s)
	b.wantOnly("#failovers tr", "for want of a quorum: n1 and n2 did not answer n3", "n2 took over", "5.4 s")

	s[0].Status.Stalls = []stall{{Began: began, Length: 5 * time.Second, Term: 2, Voters: 3, Voter: true, Led: true}}
	s[1].Status.Stalls = []stall{{Began: began, Length: 5 * time.Second, Term: 2, Voters: 3, Voter: true}}
	st.show(s)
	b.await("#failovers tr", "n1 and n2 were paused")
	b.wantOnly("#failovers tr", "for want of a quorum", "n2 took over", "5.4 s")
	b.fits("frozen-majority")
}

func testSceneHandover(t *testing.T, st stage) {
	s, began := healthy("n2", 3, "n3"), time.Now().Add(-5*time.Second)
	own := s[0].Status.saw(event.LeaderElected, event.Transfer, began.Add(150*ms), 510*ms)
	own.Reason = "an entry had waited 500ms for the leader's state machine, while [n2] had applied it"
	s[1].Status.saw(event.LeaderElected, event.Resignation, began.Add(650*ms), 10*ms)
	b := st.open(t, s)
	b.wantOnly("#failovers tr", "Leader n1 handed over", "500 ms for the leader's state machine, while n2 had applied it", "510 ms")

	own.Cause, own.Reason = event.Resignation, "an entry had waited 500ms for the leader's disk, while [n3 n2] could write"
	s[0].Status.Stalls = []stall{{Began: began, Length: 5 * time.Second, Term: 2, Voters: 3, Voter: true, Disk: true, Led: true, Ongoing: true}}
	st.show(s)
	b.await("#failovers tr", "disk")
	b.wantOnly("#failovers tr", "Leader n1 handed over", "while n2 and n3 could write", "n2 took over", "660 ms")
	b.want("header.warn", "would not survive", "disk of n1 has stalled")
	b.fits("handover")
}

func testSceneStalledDisk(t *testing.T, st stage) {
	s := healthy("n1", 2, "n3")
	s[0].Status.Stalls = []stall{{Began: time.Now().Add(-4 * time.Second), Length: 4 * time.Second, Term: 2, Voters: 3, Voter: true, Disk: true, Led: true, Ongoing: true}}
	b := st.open(t, s)
	b.want("header.bad", "Writes wait for a disk", "n1")
	b.wantOnly("#failovers tr", "disk of leader n1 stalled", "so far")
	b.want("#nodes tr", "n1", "disk stalled")
	b.want("#costs tr", "crashes", " ms")
	b.fits("disk")
}

func testSceneForgottenStalls(t *testing.T, st stage) {
	s, began := healthy("n1", 2, "n3"), time.Now().Add(-time.Minute)
	for i, m := range s {
		m.Status.Stalls = []stall{{Began: began, Length: 3 * time.Second, Term: 2, Voters: 3, Voter: true, Disk: true, Led: i == 0}}
	}
	b := st.open(t, s)
	s[1].Status, s[2].Status = nil, nil
	st.show(s)
	b.await("header.bad", "No quorum")
	b.wantOnly("#failovers tr", "the disks of n1, n2 and n3 stalled", "3.0 s")
}

func testSceneManyStalls(t *testing.T, st stage) {
	s, began := healthy("n2", 3, "n3"), time.Now().Add(-time.Hour)
	s[1].Status.saw(event.LeaderElected, event.Crash, began, 40*ms)
	for range 10 {
		began = began.Add(time.Minute)
		s[1].Status.Stalls = append(s[1].Status.Stalls, stall{Began: began, Length: 150 * ms, Term: 3, Voters: 3, Voter: true, Disk: true, Led: true})
	}
	b := st.open(t, s)
	b.want("#failovers tr", "n1 crashed")
	b.want("#older", "Show 7 more")
	b.fits("many-stalls")
}

// restarted returns a cluster whose members have all just started.
func restarted() scene {
	s := healthy("n1", 3, "n3")
	s[0].Status.saw(event.LeaderElected, event.Start, time.Now().Add(-50*ms), 50*ms).Previous = ""
	return s
}

func testSceneForgottenQuorum(t *testing.T, st stage) {
	s, began := healthy("", 2, "n3"), time.Now().Add(-6*time.Second)
	s[1].Status, s[2].Status = nil, nil
	s[0].Status.saw(event.QuorumLost, event.Quorum, began, time.Second, "n2", "n3")
	b := st.open(t, s)
	b.wantOnly("#failovers tr", "n2 and n3 did not answer n1", "so far")

	s[0].Status.Events, s[0].Status.State = nil, "Candidate" // It has restarted.
	st.show(s)
	b.await("#nodes tr", "candidate")
	b.wantOnly("#failovers tr", "n2 and n3 did not answer n1", "so far")

	st.show(restarted())
	b.await("#failovers tr", "term 3")
	b.wantOnly("#failovers tr", "n2 and n3 did not answer n1")
	if down := lastDuration(b.texts("#failovers tr")[0]); down < 6*time.Second || down > time.Since(began)+100*ms {
		t.Errorf("writes were down for %v, of %v since the outage began", down, time.Since(began))
	}
	b.fits("forgotten-quorum")
}

func testSceneAllDown(t *testing.T, st stage) {
	s, door := healthy("n1", 2, "n3"), st.door(t)
	s[0].Status.Stalls = []stall{{Began: time.Now().Add(-time.Minute), Length: 200 * ms, Term: 2, Voters: 3, Voter: true, Led: true}}
	b := st.openAt(t, door.URL, s)
	door.refusal.Store(http.StatusBadGateway)
	b.await("header.bad", "No agent answers")
	st.show(restarted())
	door.refusal.Store(0)
	b.await("#failovers tr", "term 3")
	b.want("#failovers tr", "No agent answered this page", "term 3", "up to")
	b.want("#failovers tr", "Leader n1 was paused", "200 ms")
	b.fits("after-all-down")
}
