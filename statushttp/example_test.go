package statushttp_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/statushttp"
)

func ExampleHandler() {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = "n1", hclog.NewNullLogger()
	_, inner := raft.NewInmemTransport("")
	trans, err := dynatune.NewTransport(inner, dynatune.Config{Raft: conf, Labels: []dynatune.Label{{Name: "group", Value: "orders"}}})
	if err != nil {
		log.Fatal(err)
	}
	defer trans.Close()

	mux := http.NewServeMux()
	mux.Handle("/debug/raft/", statushttp.Handler(trans))

	page := httptest.NewRecorder()
	mux.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/debug/raft/metrics", nil))
	for line := range strings.Lines(page.Body.String()) {
		if strings.Contains(line, "armed") {
			fmt.Print(line)
		}
	}
	// Output:
	// # HELP raft_dynatune_armed 1 if fast failover would replace the leader now.
	// # TYPE raft_dynatune_armed gauge
	// raft_dynatune_armed{group="orders"} 0
}
