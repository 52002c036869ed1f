//go:build unix

package consullike

import (
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

// The scenes that are about how the cluster is now, and about the token.

const noSuccessor = "a successor needs 2 voters besides the leader that are tuned, reachable and storing its entries, and there are 1"

func testSceneWakingLeader(t *testing.T, st stage) {
	s := healthy("n1", 2, "n3")
	s[0].Status.FailureTolerance, s[0].Status.Lately = 0, &lately{Armed: true, FailureTolerance: 1}
	b := st.open(t, s)
	b.want("header.good", "would survive 1 failure")

	s[0].Status.Lately.FailureTolerance, s[0].Status.Peers[1].LagKnown = 0, false
	st.show(s)
	b.await("header.warn", "n3 does not keep up")
}

func testSceneStockAgent(t *testing.T, st stage) {
	s := healthy("n1", 2, "n3")
	for _, m := range s {
		m.Status.Armed, m.Status.Reason = false, noSuccessor
	}
	s[1].Status.Dynatune, s[0].Status.Peers[0] = false, peerStatus{Name: "n2", Path: "inner", LagKnown: true}
	b := st.open(t, s)
	b.want("header.warn", "Fast failover is off: n2 runs stock raft.")
	b.want("#costs tr", "n2 runs stock raft")
	b.want("#nodes tr", "n3", "off")
	b.fits("one-stock")
}

func testSceneSteady(t *testing.T, st stage) {
	s := healthy("n1", 2, "n3")
	for _, m := range s {
		m.Status.Armed, m.Status.Reason, m.Status.Lately = false, noSuccessor, &lately{Armed: true, FailureTolerance: 1}
	}
	unheard := s[2].Status
	unheard.Reason, unheard.Peers[0].Path = "the leader's heartbeats do not arrive on UDP or the carrier", "inner"
	s[0].Status.Peers[0].Path, s[0].Status.Peers[0].Tuned = "inner", false
	b := st.open(t, s)
	b.want("header.good")
	b.want("#costs tr", "hangs", "50 ms")
	b.want("#nodes tr", "n2", "armed", "udp")
	b.want("#nodes tr", "n3", "armed", "udp")

	unheard.Lately.Armed = false // It has lasted.
	st.show(s)
	b.await("#nodes tr", "n3", "off")
	b.want("#nodes tr", "n3", "inner")
	b.want("header.warn", "Fast failover is off: n3 gets only stock heartbeats")
	b.fits("no-datagrams")
}

func testSceneDoubleSubmit(t *testing.T, st stage) {
	st.show(healthy("n1", 2, "n3"))
	door := st.door(t)
	b := useTab(t).open(door.URL + "/ui/")
	b.login("").want("#denied", "Enter the token")
	func() {
		door.hold.Lock()
		defer door.hold.Unlock()
		b.login(pageToken).login("")
		if said := strings.Join(b.texts("#denied"), ""); said != "" {
			t.Errorf("before any answer the form says %q", said)
		}
		if kept := eval[string](b, `sessionStorage.getItem("token")`); kept != pageToken {
			t.Fatalf("the page has kept the token %q", kept)
		}
	}()
	b.awaitNodes()
}

func testSceneOtherToken(t *testing.T, st stage) {
	s, home, odd := healthy("n1", 2, "n3"), st.door(t), st.door(t)
	s[2].Status.URL = odd.URL
	b := st.openAt(t, home.URL, s)
	odd.refusal.Store(http.StatusForbidden)
	home.refusal.Store(http.StatusBadGateway)
	b.await("#notices li", odd.Listener.Addr().String(), "refuses the token")
	b.want("#denied", "has worked", odd.Listener.Addr().String())
	b.want("header.bad", "No agent shows the cluster")
	b.fits("two-down-one-locked")
	home.refusal.Store(0)
	b.await("header.good")
}

func testSceneLongText(t *testing.T, st stage) {
	st.put(strings.Repeat("k", 4000), "v")
	defer st.do("DELETE", "/v1/kv/?recurse", "")
	s := healthy("n1", 2, longName)
	s[2].Status = nil
	for _, m := range s[:2] {
		m.Status.Armed, m.Status.Reason = false, noSuccessor
	}
	b := st.open(t, s)
	for _, width := range []int64{phone, 901} {
		b.do(chromedp.EmulateViewport(width, height))
		if tall := eval[[]string](b, `[...document.querySelectorAll("#nodes .name, #keys li")]
			.filter(e => e.offsetHeight > 50).map(e => e.tagName + " of " + e.offsetHeight + " px")`); len(tall) > 0 {
			t.Errorf("at %d px there are %q", width, tall)
		}
	}
	if !eval[bool](b, `document.querySelector("#keys li").title.length === 4000 && document.querySelector("#nodes .name").title.length === 64`) {
		t.Error("the whole name and key are not in their tool tips")
	}
	b.fits("long-text")
}
