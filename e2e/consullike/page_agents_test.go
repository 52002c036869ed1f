//go:build unix

package consullike

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
)

// The cases of TestPage in which the page cannot trust its own agent.

func testPageLeavesABrokenProxy(t *testing.T, c cluster) {
	var status atomic.Int32 // The proxy's own answer, unless 0.
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: c[0].http})
	forward.ErrorLog = log.New(io.Discard, "", 0)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if code := status.Load(); code != 0 {
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(int(code))
			fmt.Fprint(w, `{"message":"no upstream"}`)
			return
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(proxy.Close)
	b := useTab(t).open(proxy.URL + "/ui/").login(pageToken).awaitNodes()

	status.Store(http.StatusBadGateway)
	b.await("#notices li", proxy.Listener.Addr().String(), "502")
	c[0].put("after-502", "v")
	b.await("#keys li", "after-502")
	b.await("header.good", "Leader")
	b.fits("proxy")
	status.Store(http.StatusOK)
	b.await("#notices li", "not an agent's")
}

func testPageMarksOldData(t *testing.T, c cluster) {
	b := c[0].page(t)
	func() {
		c[0].freeze()
		defer c[0].thaw()
		eventually(t, "the page to turn to another agent", func() bool { return len(b.find("#source", c[0].name)) == 0 })
		for _, a := range c[1:] {
			a.freeze()
			defer a.thaw()
		}
		b.await("header.bad", "No agent answers")
		age := regexp.MustCompile(`is ([3-9]|\d\d+) s old`)
		eventually(t, "the age to grow", func() bool { return slices.ContainsFunc(b.texts("header"), age.MatchString) })
		if green := b.texts(".good"); len(green) > 0 {
			t.Errorf("still green: %q", green)
		}
		b.fits("stale")
	}()
	b.await("header.good", "Leader")
}

func testPageExplainsBadTokens(t *testing.T, c cluster) {
	b := useTab(t).open("http://" + c[0].http + "/ui/")
	for _, bad := range [][2]string{{"two words", "blank"}, {strings.Repeat("x", 100_000), "too long"}, {"ключ", "ASCII"}, {"wrong", "refused"}} {
		b.login(bad[0]).await("#denied", bad[1])
	}
	b.fits("locked")
	b.do(chromedp.SendKeys("#token", " "+pageToken+" "), chromedp.Click("#login button"))
	b.awaitNodes()
}

func testPageShowsAnOutsider(t *testing.T, c cluster) {
	leader, followers := c.settle()
	odd := followers[slices.IndexFunc(followers, func(a *agent) bool { return a != c[0] })] // c[0] has no -join.
	b := odd.page(t)
	odd.Kill()
	defer func() {
		odd.Kill()
		odd.start()
	}()
	withoutJoin := *odd
	withoutJoin.flags = nil

	odd.process = withoutJoin.start("-token", "another").process
	b.await("#nodes tr", odd.name, "other token")
	b.await("header.warn", odd.name+" has another token")
	b.await("#notices li", odd.http, "refuses the token")
	b.fits("other-token")

	// A node that is down at the time never learns of its removal.
	odd.Kill()
	check(t, leader.Operator().RaftRemovePeerByID(odd.name, nil))
	odd.process = withoutJoin.start().process
	b.await("#notices li", odd.name+" is not a member")
	b.await("#nodes tr", odd.name, "removed")
	b.await("header.warn", "would not survive", "2 voters")
	b.fits("removed")
}

func testPageNoticesANewCluster(t *testing.T, c cluster) {
	b := c[0].page(t)
	repeat(t, "a transfer", func() func() bool {
		leader, _ := c.settle()
		leader.do("POST", "/v1/operator/raft/transfer-leader", "")
		return func() bool {
			return len(b.find("#failovers tr", leader.name+" transferred leadership", "took over")) > 0
		}
	})
	for _, a := range c {
		a.Kill()
	}
	check(t, os.RemoveAll(c[0].dir))
	c[0].start()
	b.await("#notices li", "new cluster")
	b.await("header", "Leader "+c[0].name)
	if old := slices.Concat(b.find("#failovers tr", "took over"), b.find("main", c[1].name)); len(old) > 0 {
		t.Errorf("left from the old cluster: %q", old)
	}
	b.fits("anew")
}
