//go:build unix

package consullike

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/chromedp/chromedp"
)

func TestOtherSitesAndRawValues(t *testing.T) {
	b := useTab(t)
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
