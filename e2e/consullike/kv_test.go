//go:build unix

package consullike

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/consul/api"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

func TestAPI(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	for name, test := range map[string]func(*testing.T, *agent){
		"values": testValues, "odd keys": testOddKeys, "cas": testCAS, "trees": testTrees,
		"blocking": testBlocking, "refusals": testRefusals, "metrics": testMetrics, "empty store": testEmptyStore,
	} {
		for _, role := range []string{"leader", "follower"} {
			t.Run(name+" through the "+role, func(t *testing.T) {
				leader, followers := c.settle()
				a := *map[string]*agent{"leader": leader, "follower": followers[0]}[role]
				a.t = t
				_, err := a.KV().DeleteTree("", nil)
				check(t, err)
				test(t, &a)
			})
		}
	}
}

// Consul lists the root's keys even if there are none.
func testEmptyStore(t *testing.T, a *agent) {
	for _, query := range []string{"?keys", "?keys&separator=/"} {
		if r := a.do("GET", "/v1/kv/"+query, ""); r.code != 200 || r.body != "[]" || r.header.Get("X-Consul-Index") == "" {
			t.Errorf("%s: %+v, want 200 and []", query, r)
		}
	}
	for _, query := range []string{"?recurse", "a?keys"} {
		if r := a.do("GET", "/v1/kv/"+query, ""); r.code != 404 {
			t.Errorf("%s: %+v, want 404", query, r)
		}
	}
}

func testValues(t *testing.T, a *agent) {
	want := &api.KVPair{Key: "k", Value: []byte("<html>\x00\xff"), Flags: math.MaxUint64}
	_, err := a.KV().Put(want, nil)
	check(t, err)
	eventually(t, "the local copy", func() bool { return a.get("k", &api.QueryOptions{AllowStale: true}) == string(want.Value) })

	for _, q := range []*api.QueryOptions{nil, {RequireConsistent: true}, {AllowStale: true}} {
		got, meta, err := a.KV().Get("k", q)
		check(t, err)
		want.CreateIndex, want.ModifyIndex = meta.LastIndex, meta.LastIndex
		if !reflect.DeepEqual(got, want) || meta.LastIndex == 0 {
			t.Errorf("%+v: got %+v, want %+v", q, got, want)
		}
		if stale := q != nil && q.AllowStale; !stale && (!meta.KnownLeader || meta.LastContact != 0) {
			t.Errorf("%+v: meta %+v, want a known leader and no lag", q, meta)
		}
	}

	for uri, code := range map[string]int{"k": 200, "k?stale": 200, "none": 404, "none?stale=": 404, "none?keys": 404, "none?recurse": 404} {
		r := a.do("GET", "/v1/kv/"+uri, "")
		index := r.header.Get("X-Consul-Index")
		if r.code != code || index == "" || index == "0" || r.header.Get("X-Consul-KnownLeader") == "" || r.header.Get("X-Consul-LastContact") == "" {
			t.Errorf("%s: %+v, want %d with Consul's three headers", uri, r, code)
		}
	}
	r := a.do("GET", "/v1/kv/k?raw", "")
	if r.body != string(want.Value) || !strings.HasPrefix(r.header.Get("Content-Type"), "text/plain") || r.header.Get("X-Content-Type-Options") != "nosniff" {
		t.Errorf("raw read: %+v, want the value as plain text", r)
	}

	for query, plain := range map[string]string{"raw&recurse": "recurse", "raw&keys": "keys", "separator=k": "", "recurse&separator=k": "recurse"} {
		if got, want := a.do("GET", "/v1/kv/k?"+query, ""), a.do("GET", "/v1/kv/k?"+plain, ""); got.code != 200 || got.body != want.body {
			t.Errorf("?%s: %d %q, want the option that does not apply to be ignored, as in Consul", query, got.code, got.body)
		}
	}

	for _, value := range []string{"", strings.Repeat("x", 512<<10)} {
		if a.put("k", value); a.get("k", nil) != value {
			t.Errorf("a value of %d bytes came back changed", len(value))
		}
	}
	_, err = a.KV().Delete("k", nil)
	check(t, err)
	if got := a.get("k", nil); got != "<absent>" {
		t.Errorf("after Delete: %.40q", got)
	}
}

func testOddKeys(t *testing.T, a *agent) {
	keys := []string{"a b", "a//b", "a/../b", "a/./", "a/b", "ключ/鍵/🔑", "100%", "%2F", "a+b?c=d#e", "nul\x00", "line\r\nbreak", `"<b>\`}
	for _, key := range keys {
		a.put(key, key)
	}
	for _, key := range keys {
		if got := a.get(key, nil); got != key {
			t.Errorf("%q holds %q", key, got)
		}
	}
	slices.Sort(keys)
	if got, _, err := a.KV().Keys("", "", nil); err != nil || !slices.Equal(got, keys) {
		t.Errorf("keys = %q, %v; want %q", got, err, keys)
	}
}

func testCAS(t *testing.T, a *agent) {
	try := func(op func(*api.KVPair, *api.WriteOptions) (bool, *api.WriteMeta, error), index uint64, value string, wantOK bool, wantValue string) {
		t.Helper()
		ok, _, err := op(&api.KVPair{Key: "k", Value: []byte(value), ModifyIndex: index}, nil)
		if got := a.get("k", nil); err != nil || ok != wantOK || got != wantValue {
			t.Fatalf("cas=%d gave %v, %v and left %q; want %v and %q", index, ok, err, got, wantOK, wantValue)
		}
	}
	index := func() uint64 {
		pair, _, err := a.KV().Get("k", nil)
		check(t, err)
		return pair.ModifyIndex
	}
	try(a.KV().CAS, 5, "a", false, "<absent>")
	try(a.KV().CAS, 0, "a", true, "a")
	try(a.KV().CAS, 0, "b", false, "a")
	first := index()
	try(a.KV().CAS, first, "b", true, "b")
	try(a.KV().CAS, first, "c", false, "b")
	try(a.KV().DeleteCAS, first, "", false, "b")
	try(a.KV().DeleteCAS, 0, "", false, "b")
	try(a.KV().DeleteCAS, index(), "", true, "<absent>")
}

func testTrees(t *testing.T, a *agent) {
	for _, key := range []string{"t/a", "t/b/1", "t/b/2", "tree"} {
		a.put(key, "v"+key)
	}
	pairs, _, err := a.KV().List("t/b", nil)
	if err != nil || len(pairs) != 2 || pairs[0].Key != "t/b/1" || string(pairs[1].Value) != "vt/b/2" {
		t.Errorf("List = %v, %v", pairs, err)
	}
	if keys, _, err := a.KV().Keys("t/", "/", nil); err != nil || !slices.Equal(keys, []string{"t/a", "t/b/"}) {
		t.Errorf("Keys = %q, %v", keys, err)
	}
	if r := a.do("DELETE", "/v1/kv/t/?recurse=false", ""); r.code != 200 || a.get("t/a", nil) != "vt/a" {
		t.Errorf("recurse=false gave %+v and left %q", r, a.get("t/a", nil))
	}
	_, err = a.KV().DeleteTree("t/", nil)
	check(t, err)
	if keys, _, err := a.KV().Keys("", "", nil); err != nil || !slices.Equal(keys, []string{"tree"}) {
		t.Errorf("after DeleteTree: %q, %v", keys, err)
	}
}

func testBlocking(t *testing.T, a *agent) {
	for _, stale := range []bool{false, true} {
		_, meta, err := a.KV().List("w/", nil)
		check(t, err)
		q := &api.QueryOptions{AllowStale: stale, WaitIndex: meta.LastIndex, WaitTime: 100 * time.Millisecond}
		if _, meta, err = a.KV().List("w/", q); err != nil || meta.RequestTime < q.WaitTime || meta.LastIndex > q.WaitIndex {
			t.Fatalf("with no change: %+v, %v; want the whole wait and no new index", meta, err)
		}

		q.WaitTime = 10 * time.Minute // Only a change ends it in time.
		for _, change := range []struct{ method, want string }{{"PUT", "v"}, {"DELETE", "<absent>"}} {
			one := background(func() string { return a.get("w/k", q) })
			changed := background(func() response {
				time.Sleep(100 * time.Millisecond)
				a.do("PUT", "/v1/kv/unrelated", fmt.Sprint(q.WaitIndex))
				return a.do(change.method, "/v1/kv/w/k", "v")
			})
			pairs, meta, err := a.KV().List("w/", q)
			check(t, err)
			if got := one(); changed().code != 200 || got != change.want || (len(pairs) == 1) != (got == "v") || meta.LastIndex <= q.WaitIndex {
				t.Fatalf("stale=%v, after %s: %q and %v at index %d, from %d", stale, change.method, got, pairs, meta.LastIndex, q.WaitIndex)
			}
			q.WaitIndex = meta.LastIndex
		}
	}
}

func testRefusals(t *testing.T, a *agent) {
	a.put("k", "kept")
	for request, want := range map[string]int{
		"GET /v1/kv/": 400, "PUT /v1/kv/": 400, "DELETE /v1/kv/": 400, "PUT /v1/kv/%ff": 400,
		"PUT /v1/kv/" + strings.Repeat("k", 4097): 400,

		"PUT /v1/kv/k?flags=-1": 400, "PUT /v1/kv/k?cas=": 400, "PUT /v1/kv/k?cas=18446744073709551616": 400,
		"DELETE /v1/kv/k?cas=x": 400, "GET /v1/kv/k?index=1.5": 400, "GET /v1/kv/k?index=1&wait=5": 400,
		"PUT /v1/kv/k?cas=1;x": 400, "PUT /v1/kv/k?cas=1&cas=2": 400, "DELETE /v1/kv/k?recurse=no": 400,

		"GET /v1/kv/k?stale&consistent": 400, "DELETE /v1/kv/k?cas=1&recurse": 400,

		"PUT /v1/kv/k?acquire=": 400, "PUT /v1/kv/k?dc=elsewhere": 400, "DELETE /v1/kv/k?ns=team": 400,
		"POST /v1/kv/k": 405, "GET /v1/operator/raft/transfer-leader": 405, "PUT /v1/txn": 404,
		"DELETE /v1/operator/raft/peer": 400, "DELETE /v1/operator/raft/peer?id=nobody": 400,
		"POST /v1/operator/raft/transfer-leader?id=nobody": 400, "GET /v1/agent/metrics?format=xml": 400,
	} {
		method, uri, _ := strings.Cut(request, " ")
		if r := a.do(method, uri, "lost"); r.code != want || r.body == "" {
			t.Errorf("%.60s: %d %q, want %d and a reason", request, r.code, r.body, want)
		}
	}

	_, tooLarge := a.KV().Put(&api.KVPair{Key: "k", Value: make([]byte, 512<<10+1)}, nil)
	_, _, acquire := a.KV().Acquire(&api.KVPair{Key: "k", Session: "s"}, nil)
	_, _, release := a.KV().Release(&api.KVPair{Key: "k", Session: "s"}, nil)
	_, _, session := a.Session().Create(nil, nil)
	if got := []int{code(tooLarge), code(acquire), code(release), code(session)}; !slices.Equal(got, []int{413, 400, 400, 400}) {
		t.Errorf("too large, acquire, release, session: %v", got)
	}

	for _, header := range [][]string{{"Origin", "http://other.test"}, {"Sec-Fetch-Site", "same-site"}, {"Host", "rebound.test"}} {
		if r := a.do("PUT", "/v1/kv/k", "lost", header...); r.code != 403 {
			t.Errorf("a write with %q: %+v, want 403", header, r)
		}
	}
	if r := a.do("GET", "/v1/internal/cluster", "", "Origin", "http://other.test"); r.header.Get("Access-Control-Allow-Origin") != "" {
		t.Error("another site may read the status")
	}
	if got := a.get("k", nil); got != "kept" {
		t.Errorf("a refused request left %q", got)
	}
}

// code returns the HTTP status behind an error of the Consul client.
func code(err error) int {
	var status api.StatusError
	errors.As(err, &status)
	return status.Code
}

func testMetrics(t *testing.T, a *agent) {
	const rtt = "consul.raft.dynatune.peer.rtt"
	eventually(t, "a peer's RTT in the JSON", func() bool {
		info, err := a.Agent().Metrics()
		check(t, err)
		return slices.ContainsFunc(info.Gauges, func(g api.GaugeValue) bool { return g.Name == rtt && g.Value > 0 && g.Labels["peer_id"] != "" })
	})
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(a.do("GET", "/v1/agent/metrics?format=prometheus", "").body))
	check(t, err)
	for name, kind := range map[string]string{
		strings.ReplaceAll(rtt, ".", "_"): "GAUGE", "consul_raft_dynatune_suspicions": "COUNTER", "consul_raft_fsm_store_config": "SUMMARY",
	} {
		if f := families[name]; f == nil || f.GetType().String() != kind {
			t.Errorf("%s is %v, want a %s", name, f, kind)
		}
	}
}
