package main

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
)

func TestMain(m *testing.M) {
	demo.Init()
	// A cluster's processes are copies of this one.
	if len(os.Args) > 1 && os.Args[1] == "serve" {
		main()
		return
	}
	os.Exit(m.Run())
}

func TestDependsOnTheHeartbeatLayerAndNotOnRaft(t *testing.T) {
	list := func(args ...string) []string {
		out, err := exec.Command("go", append([]string{"list"}, args...)...).Output()
		if err != nil {
			t.Fatal(err)
		}
		return strings.Fields(string(out))
	}
	const module = `github\.com/raftdynatune/raft-dynatune/`
	allowed := regexp.MustCompile(`^([^.]+$|go\.etcd\.io/bbolt|` + module + `(heartbeat$|tuning$|example/(demokit|multipaxos)/))`)
	for _, path := range list("-f", `{{join .Imports " "}}`, "./...") {
		if !allowed.MatchString(path) {
			t.Errorf("%s is imported", path)
		}
	}
	all := strings.Join(list("-deps", "./..."), "\n") + "\n"
	if strings.Contains(all, "hashicorp") || !strings.Contains(all, "/heartbeat\n") {
		t.Errorf("want heartbeat and nothing of hashicorp among:\n%s", all)
	}
}

func TestBadCommandLines(t *testing.T) {
	data := filepath.Join(t.TempDir(), "0.db")
	t.Setenv(keyEnv, "0123456789abcdef")
	check := func(line, want string) {
		args := strings.Fields(line)
		if strings.HasPrefix(line, "serve") {
			args = append(args, "-data", data)
		}
		if err := run(args, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", line, err, want)
		}
	}
	check("", "name a command")
	check("sevre", `unknown command "sevre"`)
	check("demo now", `unexpected argument "now"`)
	check("demo -nodes 2", "use 3 to 9")
	check("demo -freezes 0", "use 1 or more")
	check("demo -rtt 1s", "use 0 to 300ms")
	check("demo -tuning fast", "want default, paper or fixed")
	check("demo -tuning fixed", "always runs")
	check("serve -peers 127.0.0.1:7000", "are required")
	check("serve -id 0 -peers 127.0.0.1:7000 -rebalance -1s", "or 0 for never")
	check("serve -id 1 -peers 127.0.0.1:7000", "must be from 0 to 0")
	check("serve -id 0 -peers 127.0.0.1:7000,", "want host:port")
	check("serve -id 0 -peers 127.0.0.1:70000", "port from 1 to 65535")
	t.Setenv(keyEnv, "short")
	check("serve -id 0 -peers 127.0.0.1:7000", keyEnv+" has 5 bytes")
	if _, err := os.Stat(data); err == nil {
		t.Error("a bad command line left a data file")
	}
}

func TestProcessesServeAndSurviveKill(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	c, err := startCluster(3, 0, "default")
	if err != nil {
		t.Fatal(err)
	}
	defer c.close()
	settle := func() {
		if _, err := c.settle(ctx); err != nil {
			t.Fatal(err)
		}
	}
	want := func(id int, method, path, body, want string) {
		t.Helper()
		got, err := c.replicas[id].call(ctx, method, path, body)
		if err == nil && got != want || err != nil && (want == "" || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s %s gave %q, %v; want %q", method, path, got, err, want)
		}
	}
	settle()
	want(0, http.MethodPut, "/kv/a/b%20c", "<b>\x00\xff", "")
	want(1, http.MethodPut, "/kv/gone", "x", "")
	want(2, http.MethodDelete, "/kv/gone", "", "")
	want(0, http.MethodPut, "/kv/", "x", "400 Bad Request: wrong size: the key")
	want(0, http.MethodPut, "/kv/big", strings.Repeat("x", paxos.MaxValue+1), "400 Bad Request: wrong size: the value")
	want(0, http.MethodPost, "/kv/a", "x", "405")
	for _, r := range c.replicas {
		r.Kill()
	}
	http.DefaultClient.CloseIdleConnections()
	if err := c.launch(); err != nil {
		t.Fatal(err)
	}
	settle()
	want(1, http.MethodGet, "/kv/a/b%20c", "", "<b>\x00\xff")
	want(0, http.MethodGet, "/kv/gone", "", "404 Not Found: no such key")
}

func TestDemoRunsToItsEnd(t *testing.T) {
	if err := demo.CanFreeze(); err != nil {
		t.Skip(err)
	}
	var out strings.Builder
	if err := run([]string{"demo", "-nodes", "3", "-freezes", "1", "-rtt", "20ms"}, &out); err != nil {
		t.Fatalf("%v after:\n%s", err, &out)
	}
	shape := `(?s)-tuning fixed.*froze replica.*-tuning default.*froze replica.*\noutage, until a leader +\d+ ms +\d+ ms.*\ntime-out Et +1000 ms`
	if !regexp.MustCompile(shape).MatchString(out.String()) {
		t.Errorf("the demo printed:\n%s", &out)
	}
}
