//go:build unix

package consullike

import (
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/event"
)

const ms = time.Millisecond

// A scene is what the members answer when the page's agent asks them. The first is that agent.
type scene []member

type member struct {
	Name, Address string
	Voter         bool
	Status        *memberStatus
}

type memberStatus struct {
	Name, State, Leader, Reason, URL string
	Term                             uint64
	HeartbeatTimeout                 time.Duration
	Dynatune, Armed                  bool
	FailureTolerance                 int
	FailureToleranceKnown            bool
	Lately                           *lately
	Allowances                       struct{ Pause time.Duration }
	Learned                          struct{ Pause time.Time }
	Peers                            []peerStatus
	Events                           []event.Event
	Stalls                           []stall
}

type lately struct {
	Armed            bool
	FailureTolerance int
}

type peerStatus struct {
	Name, Path             string
	Tuned, LagKnown        bool
	K                      int
	RTT, Interval, Timeout time.Duration
}

type stall struct {
	Began                     time.Time
	Length                    time.Duration
	Term                      uint64
	Voters                    int
	Voter, Disk, Led, Ongoing bool
}

// healthy returns three voters, of which one leads a term. The third may have another name.
func healthy(leader string, term uint64, third string) (s scene) {
	names := []string{"n1", "n2", third}
	for _, name := range names {
		status := &memberStatus{
			Name: name, State: "Follower", Leader: leader, Term: term, HeartbeatTimeout: time.Second,
			Dynatune: true, Armed: true, FailureTolerance: 1, FailureToleranceKnown: true,
		}
		if name == leader {
			status.State = "Leader"
		}
		for _, peer := range names {
			if peer != name {
				status.Peers = append(status.Peers, peerStatus{peer, "udp", true, true, 3, ms, 16 * ms, 50 * ms})
			}
		}
		s = append(s, member{name, "127.0.0.1:8300", true, status})
	}
	return s
}

// saw adds an event about the loss of n1 as leader, which began at from.
func (s *memberStatus) saw(kind event.Kind, cause event.Cause, from time.Time, length time.Duration, missing ...raft.ServerID) *event.Event {
	s.Events = append(s.Events, event.Event{
		Kind: kind, Server: raft.ServerID(s.Name), Term: s.Term, Previous: "n1", Leader: raft.ServerID(s.Leader),
		Cause: cause, Time: from.Add(length), Outage: length, Missing: missing,
	})
	return &s.Events[len(s.Events)-1]
}

// A stage is one real agent, which takes its members' answers from a file.
type stage struct {
	*agent
	file string
}

func (st stage) show(s scene) {
	text, err := json.Marshal(s)
	check(st.t, err)
	check(st.t, os.WriteFile(st.file+".new", text, 0o600))
	check(st.t, os.Rename(st.file+".new", st.file))
}

// A door is another address of the stage's agent.
type door struct {
	*httptest.Server
	// refusal is the status of each answer, unless it is 0.
	refusal atomic.Int32
	// Requests wait while hold is locked.
	hold sync.RWMutex
}

func (st stage) door(t *testing.T) *door {
	d, forward := &door{}, httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: st.http})
	forward.ErrorLog = log.New(io.Discard, "", 0)
	d.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d.hold.RLock()
		defer d.hold.RUnlock()
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Headers", "X-Consul-Token")
		if code := d.refusal.Load(); code != 0 && r.Method == http.MethodGet {
			w.WriteHeader(int(code))
		} else if r.Method == http.MethodGet {
			r.Header.Del("Origin")
			forward.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(d.Close)
	return d
}

// open shows a scene on a new page.
func (st stage) open(t *testing.T, s scene) tab { return st.openAt(t, "http://"+st.http, s) }

func (st stage) openAt(t *testing.T, url string, s scene) tab {
	st.show(s)
	b := useTab(t).open(url + "/ui/").login(pageToken)
	b.await("#nodes tr", "n1")
	return b
}

// TestPageScenes covers the page's own logic, for which no fault needs to be real.
func TestPageScenes(t *testing.T) {
	defer useTab(t).do(chromedp.Navigate("about:blank"))
	st := stage{newAgent(t, "n1", pageToken), filepath.Join(t.TempDir(), "members.json")}
	st.program = hookedBinary(t)
	t.Setenv("CONSUL_LIKE_MEMBERS", st.file)
	cluster{st.agent}.start()
	for name, test := range map[string]func(*testing.T, stage){
		"a pause that was waited out has a row":     testSceneWaitedPause,
		"a leader that wakes blames no follower":    testSceneWakingLeader,
		"a frozen majority stays a lost quorum":     testSceneFrozenMajority,
		"a handover says what waited":               testSceneHandover,
		"a disk that is still stalled is red":       testSceneStalledDisk,
		"short stalls do not hide an election":      testSceneManyStalls,
		"a lost quorum outlives its witnesses":      testSceneForgottenQuorum,
		"a shared stall outlives its witnesses":     testSceneForgottenStalls,
		"a stop of all is kept":                     testSceneAllDown,
		"a stock agent is named":                    testSceneStockAgent,
		"fast failover reads steady":                testSceneSteady,
		"a token survives a second submit":          testSceneDoubleSubmit,
		"a token that has worked is not called bad": testSceneOtherToken,
		"long names and keys are shortened":         testSceneLongText,
	} {
		t.Run(name, func(t *testing.T) { test(t, st) })
	}
}
