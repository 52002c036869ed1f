//go:build unix

package consullike

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

const (
	pageToken = "s3cret"
	markup    = `<img src=x onerror="alert(1)">`
)

// The page shows the longest name that a node can have as shortName.
var longName, shortName = strings.Repeat("W", 64), "WWWWWWWWWW…WWWWWW"

// TestPage runs its cases in turn on one cluster. Each leaves the cluster whole, but for the last.
func TestPage(t *testing.T) {
	b := useTab(t)                               // Before the agents, which would take the browser's start for a stall.
	defer b.do(chromedp.Navigate("about:blank")) // A page that stays open goes on polling.
	var c cluster
	for _, name := range []string{longName, markup, "n3 & 'é'"} {
		c = append(c, newAgent(t, name, pageToken, "-pause-tolerance", "100ms"))
	}
	c.start()
	for _, test := range []struct {
		name string
		run  func(*testing.T, cluster)
	}{
		{"figures are in view at any width", testPageShowsFigures},
		{"a pause is explained", testPageExplainsAPause},
		{"the header counts failures", testPageCountsFailures},
		{"frozen followers are an outage", testPageTimesFrozenFollowers},
		{"killed followers are an outage", testPageTimesKilledFollowers},
		{"a proxy's error leads to another agent", testPageLeavesABrokenProxy},
		{"old data shows its age", testPageMarksOldData},
		{"a bad token is explained", testPageExplainsBadTokens},
		{"a node has another token, and is removed", testPageShowsAnOutsider},
		{"the cluster is made anew", testPageNoticesANewCluster},
	} {
		c.settle()
		t.Run(test.name, func(t *testing.T) { test.run(t, c) })
	}
}

// page opens the agent's page, and waits until it has heard from all three nodes.
func (a *agent) page(t *testing.T) tab {
	t.Helper()
	return useTab(t).open("http://" + a.http + "/").login(a.token).awaitNodes()
}

func (b tab) awaitNodes() tab {
	b.t.Helper()
	eventually(b.t, "a leader and two followers", func() bool {
		return len(b.find("#nodes .state", "follower")) == 2 && len(b.find("#nodes .state", "leader")) == 1
	})
	return b
}

var durationText = regexp.MustCompile(`([\d.]+) (ms|s)\s*$`)

// lastDuration returns the duration with which a row ends, or 0.
func lastDuration(row string) time.Duration {
	m := durationText.FindStringSubmatch(row)
	if m == nil {
		return 0
	}
	d, _ := time.ParseDuration(m[1] + m[2])
	return d
}

var termText = regexp.MustCompile(`term (\d+)`)

// outagesAfter returns the history's rows for the elections after a term.
func (b tab) outagesAfter(term uint64, parts ...string) []string {
	return slices.DeleteFunc(b.find("#failovers tr", parts...), func(row string) bool {
		m := termText.FindStringSubmatch(row)
		if m == nil {
			return true
		}
		n, _ := strconv.ParseUint(m[1], 10, 64)
		return n <= term
	})
}

// repeat causes a fault until the page shows it, since on a busy machine a stall can depose the leader first.
func repeat(t *testing.T, what string, fault func() (shown func() bool)) {
	t.Helper()
	for range 5 {
		shown := fault()
		for end := time.Now().Add(patience / 8); time.Now().Before(end); time.Sleep(25 * time.Millisecond) {
			if shown() {
				return
			}
		}
		t.Logf("the page has not shown %s yet", what)
	}
	t.Fatalf("the page never showed %s", what)
}

func testPageShowsFigures(t *testing.T, c cluster) {
	const script = "<script>alert(1)</script>"
	c[0].put(script, "v")
	c[0].put(strings.Repeat("k", 300), "v")
	b := c[0].page(t)
	b.await("#nodes tr", markup)
	b.await("#nodes tr", "follower", "udp", " ms")
	b.await("#keys li", script)
	b.await("#paths", "udp:", "carrier:", "inner:")
	for _, field := range []string{"RTT", "Loss", "Timeout", "Interval"} {
		eventually(t, "two lines in the plot of "+field, func() bool {
			return eval[int](b, `[...document.querySelectorAll("#plot-`+field+` .series")].filter(p => p.getTotalLength() > 0).length`) >= 2
		})
	}
	if assets := eval[[]string](b, `performance.getEntriesByType("resource").filter(r => r.initiatorType !== "fetch").map(r => r.name)`); len(assets) > 0 {
		t.Errorf("the page loaded %q", assets)
	}
	b.fits("healthy")
}

func testPageExplainsAPause(t *testing.T, c cluster) {
	leader, _ := c.arm()
	b := leader.page(t)
	repeat(t, "the pause", func() func() bool {
		leader, followers := c.arm()
		term := leader.status().Term
		leader.freeze()
		defer leader.thaw()
		time.Sleep(200 * time.Millisecond)
		followers.settle()
		return func() bool {
			rows := b.outagesAfter(term, leader.name+" was paused", "took over")
			return len(rows) > 0 && lastDuration(rows[0]) > 0
		}
	})
	eventually(t, "the cost of a hang to include the allowance", func() bool {
		rows, allowance := b.find("#costs tr", "process hangs"), c[0].status().Allowances.Pause
		return len(rows) == 1 && lastDuration(rows[0]) >= allowance-time.Millisecond
	})
	b.await("#costs tr", "crashes", " ms")
	b.await("#costs tr", "host", " ms")
	b.fits("paused")
}

func testPageCountsFailures(t *testing.T, c cluster) {
	leader, followers := c.settle()
	b := leader.page(t)
	b.await("header.good", "would survive 1 failure")
	followers[0].freeze()
	defer followers[0].thaw()
	b.await("header.warn", "would not survive", followers[0].name+" does not answer")
	b.await("#nodes tr", followers[0].name, "no answer")
	b.await("#costs tr", "crashes", "no quorum")
	b.fits("one-down")
}

func testPageTimesFrozenFollowers(t *testing.T, c cluster) {
	testPageTimesALostQuorum(t, c, "frozen", "were paused", func(a *agent) { a.freeze() }, func(a *agent) { a.thaw() })
}

func testPageTimesKilledFollowers(t *testing.T, c cluster) {
	testPageTimesALostQuorum(t, c, "killed", "did not answer", func(a *agent) { a.Kill() }, func(a *agent) { a.start() })
}

func testPageTimesALostQuorum(t *testing.T, c cluster, how, told string, stop, resume func(*agent)) {
	const down = 2 * time.Second
	b := c[0].page(t)
	repeat(t, fmt.Sprint("an outage of ", down), func() func() bool {
		leader, followers := c.settle()
		term, began := leader.status().Term, time.Now()
		stop(followers[0])
		stop(followers[1])
		over := time.After(down)
		b.await("header.bad", "No quorum", followers[0].name, followers[1].name)
		b.await("#failovers tr", "quorum", "so far")
		b.fits("two-" + how)
		<-over
		resume(followers[0])
		resume(followers[1])
		c.settle()
		most := time.Since(began) + time.Second
		return func() bool {
			return slices.ContainsFunc(b.outagesAfter(term, "for want of a quorum", told, followers[0].name, followers[1].name), func(row string) bool {
				return lastDuration(row) >= down*9/10 && lastDuration(row) <= most
			})
		}
	})
	b.fits("after-" + how)
}
