//go:build unix

package consullike

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

type browser struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browser {
	path, err := exec.LookPath("chromium")
	if err != nil {
		path, err = exec.LookPath("chromium-browser")
	}
	if err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal("no chromium on PATH, and CI=true does not allow skipping the page's tests")
		}
		t.Skip("no chromium on PATH: install it to test the page")
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WindowSize(1200, 900),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	check(b.t, chromedp.Do(b.ctx, steps...))
}

func eval[T any](b browser, expression string) T {
	b.t.Helper()
	v, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
	check(b.t, err)
	return v
}

// texts returns the text of the visible elements that match a selector.
func (b browser) texts(selector string) []string {
	b.t.Helper()
	return eval[[]string](b, fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText)`, selector))
}

// await waits for an element whose text holds all the parts.
func (b browser) await(selector string, parts ...string) {
	b.t.Helper()
	eventually(b.t, fmt.Sprintf("%s with %q", selector, parts), func() bool {
		return slices.ContainsFunc(b.texts(selector), func(text string) bool {
			return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) })
		})
	})
}

// The page's tests are not parallel: a browser's start takes both cores.
func TestStatusPageWorksInABrowser(t *testing.T) {
	b := startBrowser(t)
	b.do(chromedp.Navigate("about:blank"))
	const token, markup = "s3cret", `<img src=x onerror="window.ran=1">`
	var c cluster
	for _, name := range []string{"n1", markup, "n3 & 'é'"} {
		// The tolerance gives the page an allowance to show.
		c = append(c, newAgent(t, name, token, "-pause-tolerance", "100ms"))
	}
	leader, _ := c.start().arm()
	leader.put("<script>window.ran=1</script>", "v")

	b.do(chromedp.Navigate("http://" + leader.http + "/"))
	b.await("#login", "needs its token")
	b.do(chromedp.SendKeys("#token", "wrong"), chromedp.Click("#login button"))
	b.await("#denied", "refused")
	b.do(chromedp.SendKeys("#token", token), chromedp.Click("#login button"))

	b.await("#nodes tr", markup)
	b.await("#suspicions tr", markup)
	b.await("#keys li", "<script>window.ran=1</script>")
	if eval[bool](b, `window.ran === 1 || document.querySelector("main img, main script") !== null`) {
		t.Error("a name or a key was taken for markup")
	}
	for _, field := range []string{"RTT", "Loss", "Timeout", "Interval"} {
		eventually(t, "two lines in the plot of "+field, func() bool {
			return eval[int](b, `[...document.querySelectorAll("#plot-`+field+` .series")].filter(p => p.getTotalLength() > 0).length`) >= 2
		})
	}
	if assets := eval[[]string](b, `performance.getEntriesByType("resource").filter(r => r.initiatorType !== "fetch").map(r => r.name)`); len(assets) > 0 {
		t.Errorf("the page loaded %q", assets)
	}

	// The page came from the leader, so it has to find another agent.
	leader, followers := c.arm()
	b.do(chromedp.Navigate("http://" + leader.http + "/ui/"))
	eventually(t, "the page", func() bool { return len(b.texts("#login, #main")) > 0 })
	if len(b.texts("#login")) > 0 { // Each agent is an origin of its own.
		b.do(chromedp.SendKeys("#token", token), chromedp.Click("#login button"))
	}
	b.await("#nodes tr", followers[0].name, "follower", "udp", " ms")
	b.await("#nodes tr", followers[1].name, "follower", "udp", " ms")
	b.await("#paths", "udp:", "carrier:", "inner:")
	leader.freeze()
	next, rest := followers.settle()
	b.await("#summary", "Leader "+next.name)
	b.await("#nodes tr", leader.name, "no answer")
	b.await("#failovers tr", leader.name, next.name, " ms")
	eventually(t, "the successor's suspicions, as in its status", func() bool {
		s := next.status()
		want := fmt.Sprintf("%s\t%s\t%d\t%d\t%d\t%d\t", next.name, cmp.Or(s.LastCause, "none yet"),
			s.Causes.Refused, s.Causes.Paused, s.Causes.Silent, s.Causes.Resigned)
		return slices.ContainsFunc(b.texts("#suspicions tr"), func(text string) bool {
			return strings.HasPrefix(text, want) && strings.Contains(text, " ms\t") && strings.HasSuffix(text, fmt.Sprint("\t", s.Needless))
		})
	})

	rest[0].freeze()
	b.await("#summary", "No leader")
}

func TestOtherSitesAndRawValues(t *testing.T) {
	b := startBrowser(t)
	b.do(chromedp.Navigate("about:blank"))
	c := startCluster(t, 2, "-dynatune=false")
	leader, _ := c.settle()
	const html = "<html><script>document.title='ran'</script></html>"
	leader.put("page.html", html)
	b.do(chromedp.Navigate("http://" + leader.http + "/v1/kv/page.html?raw"))
	if got := eval[[]string](b, `[document.contentType, document.title, document.body.innerText]`); !slices.Equal(got, []string{"text/plain", "", html}) {
		t.Errorf("a raw value's type, title and text: %q", got)
	}

	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html></html>") }))
	defer site.Close()
	term := leader.status().Term
	b.do(chromedp.Navigate(site.URL))
	// A POST needs no preflight, so it does reach the agent.
	got := eval[[]string](b, fmt.Sprintf(`Promise.allSettled([
		fetch("%[1]s/v1/operator/raft/transfer-leader", {method: "POST", mode: "no-cors"}),
		fetch("%[1]s/v1/kv/page.html", {method: "PUT", body: "changed"}),
		fetch("%[1]s/v1/kv/page.html", {method: "DELETE"}),
		fetch("%[1]s/v1/kv/page.html"),
	]).then(all => all.map(r => r.status))`, "http://"+leader.http))
	if !slices.Equal(got, []string{"fulfilled", "rejected", "rejected", "rejected"}) {
		t.Errorf("another site's POST, PUT, DELETE and GET: %q", got)
	}
	if value := leader.get("page.html", nil); value != html || leader.status().Term != term {
		t.Errorf("another site left the value %q, and moved the term from %d to %d", value, term, leader.status().Term)
	}
}
