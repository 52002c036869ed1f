//go:build unix

package consullike

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"
)

var screenshots = flag.String("screenshots", "", "`directory` for pictures of each state of the page")

const desktop, phone, height = 1200, 390, 844

var stopBrowser = func() {}

// browser starts the one Chromium that all tests share. That takes both cores, so its tests are not parallel.
var browser = sync.OnceValues(func() (context.Context, error) {
	ctx, stop := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(chromium()), chromedp.DisableGPU, chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)...)
	ctx, cancel := chromedp.NewContext(ctx)
	stopBrowser = func() { cancel(); stop() }
	return ctx, chromedp.Do(ctx, chromedp.EmulateViewport(desktop, height))
})

func chromium() string {
	for _, name := range []string{"chromium", "chromium-browser"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}

type tab struct {
	t   *testing.T
	ctx context.Context
}

// useTab returns the browser's only tab, since each new one costs a process.
func useTab(t *testing.T) tab {
	if chromium() == "" {
		if os.Getenv("CI") == "true" {
			t.Fatal("no chromium on PATH, and CI=true does not allow skipping the page's tests")
		}
		t.Skip("no chromium on PATH: install it to test the page")
	}
	ctx, err := browser()
	check(t, err)
	return tab{t, ctx}
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	check(b.t, chromedp.Do(ctx, steps...))
}

func eval[T any](b tab, expression string) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	v, err := chromedp.Run(ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
	check(b.t, err)
	return v
}

// texts returns the text of the visible elements that match a selector.
func (b tab) texts(selector string) []string {
	b.t.Helper()
	return eval[[]string](b, fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText)`, selector))
}

// find returns the texts that hold all the parts.
func (b tab) find(selector string, parts ...string) []string {
	b.t.Helper()
	return slices.DeleteFunc(b.texts(selector), func(text string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, strings.ReplaceAll(part, longName, shortName)) })
	})
}

// await waits for an element whose text holds all the parts.
func (b tab) await(selector string, parts ...string) {
	b.t.Helper()
	eventually(b.t, fmt.Sprintf("%s with %q", selector, parts), func() bool { return len(b.find(selector, parts...)) > 0 })
}

// want is await for a state that the page has already drawn.
func (b tab) want(selector string, parts ...string) {
	b.t.Helper()
	if len(b.find(selector, parts...)) == 0 {
		b.t.Errorf("no %s with %q among %q", selector, parts, b.texts(selector))
	}
}

// wantOnly also wants no other element to match the selector.
func (b tab) wantOnly(selector string, parts ...string) {
	b.t.Helper()
	b.want(selector, parts...)
	if all := b.texts(selector); len(all) > 1 {
		b.t.Errorf("more than one %s: %q", selector, all)
	}
}

// open loads the page, and fails the test if its script throws or takes a user's text for markup.
func (b tab) open(url string) tab {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
	eval[bool](b, `window.faults = [];
		addEventListener("error", e => faults.push(e.message));
		addEventListener("unhandledrejection", e => faults.push(String(e.reason)));
		new MutationObserver(() => document.querySelector("body img, main script") && faults.push("text became markup"))
			.observe(document.body, {childList: true, subtree: true});
		true`)
	b.t.Cleanup(func() {
		if faults := eval[[]string](b, `sessionStorage.clear(); [...new Set(faults)]`); len(faults) > 0 {
			b.t.Errorf("the page's faults: %q", faults)
		}
		if b.t.Failed() {
			b.t.Logf("the page says:\n%s", b.texts("body"))
		}
	})
	return b
}

// login submits a token as if it were pasted, since typing a long one takes minutes.
func (b tab) login(token string) tab {
	b.t.Helper()
	b.await("#login", "token")
	eval[bool](b, fmt.Sprintf(`document.getElementById("token").value = %q; document.querySelector("#login button").click(); true`, token))
	return b
}

// fits checks that nothing in the present state is cut off or needs scrolling sideways, on a phone or a desktop.
func (b tab) fits(state string) {
	b.t.Helper()
	for _, width := range []int64{phone, desktop} {
		b.do(chromedp.EmulateViewport(width, height))
		if hidden := eval[[]string](b, `[...document.querySelectorAll("body *:not(svg *)")]
			.filter(e => e.checkVisibility() && (e.getBoundingClientRect().right > innerWidth || e.matches("td, p, .card") && e.scrollWidth > e.clientWidth + 1))
			.map(e => e.tagName + " " + e.textContent.trim().slice(0, 20))`); len(hidden) > 0 {
			b.t.Errorf("%s, at %d px: out of sight are %q", state, width, hidden)
		}
		if *screenshots != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			check(b.t, err)
			check(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", state, width)), picture, 0o644))
		}
	}
}
