package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/httpapi"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
)

type agentConfig struct {
	node.Config
	httpAddr string
	join     []string
	token    string
}

func parseAgentFlags(args []string) (c agentConfig, err error) {
	flags := flag.NewFlagSet("agent", flag.ContinueOnError)
	flags.StringVar(&c.Name, "node", "", "this node's `name`, unique in the cluster (required)")
	flags.StringVar(&c.DataDir, "data-dir", "", "`directory` for the log and snapshots (required)")
	flags.StringVar(&c.RaftAddr, "raft-addr", "127.0.0.1:8300", "`address` to listen on for other nodes, TCP and UDP")
	flags.StringVar(&c.Advertise, "advertise", "", "`address` at which other nodes reach -raft-addr, if it differs")
	flags.StringVar(&c.httpAddr, "http-addr", "127.0.0.1:8500", "`address` to listen on for clients")
	flags.BoolVar(&c.Bootstrap, "bootstrap", false, "found a new cluster, unless -data-dir holds one")
	flags.Func("join", "HTTP `address` of an agent in the cluster; repeat it or use commas for several", func(list string) error {
		for addr := range strings.SplitSeq(list, ",") {
			c.join = append(c.join, strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(addr), "http://"), "/"))
		}
		return nil
	})
	key := secretFlags(flags, "encrypt", keyEnv, "the cluster's `key`, from keygen, which signs heartbeats; without one, agents agree on keys over the raft port")
	token := secretFlags(flags, "token", tokenEnv, "`token` that every request must carry, the same on all agents")
	ca := flags.String("tls-ca", "", "PEM `file` of the CA that signs the nodes' certificates")
	cert := flags.String("tls-cert", "", "PEM `file` of this node's certificate")
	certKey := flags.String("tls-key", "", "PEM `file` of this node's private key")
	flags.BoolVar(&c.Dynatune, "dynatune", true, "use the plugin; -dynatune=false runs stock raft")
	flags.DurationVar(&c.PauseTolerance, "pause-tolerance", 0, "least `time` to wait for a leader that is only paused, up to 1s times -raft-multiplier")
	flags.DurationVar(&c.MaxAllowance, "max-allowance", 0, "most `time` that past stalls may add to a failover; 0 means raft's lease, 500ms times -raft-multiplier")
	flags.IntVar(&c.Priority, "priority", 0, "`rank` in the line of succession: higher goes first")
	flags.IntVar(&c.Multiplier, "raft-multiplier", 1, "`factor`, from 1 to 10, for raft's time-outs; Consul's default is 5")
	flags.Uint64Var(&c.SnapshotThreshold, "snapshot-threshold", 8192, "new log `entries` that call for a snapshot")
	flags.DurationVar(&c.SnapshotInterval, "snapshot-interval", 30*time.Second, "how often to check -snapshot-threshold")
	flags.Uint64Var(&c.TrailingLogs, "trailing-logs", 10240, "log `entries` to keep after a snapshot")
	level := flags.String("log-level", "info", "`level`: trace, debug, info, warn or error")
	if err := parseFlags(flags, args); err != nil {
		return c, err
	}
	c.Advertise, c.Joining = cmp.Or(c.Advertise, c.RaftAddr), len(c.join) > 0

	if hclog.LevelFromString(*level) == hclog.NoLevel {
		return c, fmt.Errorf("-log-level %q: want trace, debug, info, warn or error", *level)
	}
	c.Logger = hclog.New(&hclog.LoggerOptions{Name: "agent", Level: hclog.LevelFromString(*level)})
	if c.token, err = token.load(); err != nil {
		return c, err
	}
	if err := cmp.Or(c.checkValues(), c.checkAddresses()); err != nil {
		return c, err
	}
	if c.TLS, err = loadTLS(*ca, *cert, *certKey, c.Advertise); err != nil {
		return c, err
	}
	text, err := key.load()
	if err == nil && text != "" {
		c.Key, err = decodeKey(text)
	}
	return c, err
}

func (c agentConfig) checkValues() error {
	switch {
	case c.Name == "":
		return errors.New("-node is required")
	case c.DataDir == "":
		return errors.New("-data-dir is required")
	case c.Bootstrap && c.Joining:
		return errors.New("give -bootstrap or -join, not both")
	case c.Multiplier < 1 || c.Multiplier > 10:
		return fmt.Errorf("-raft-multiplier is %d and must be from 1 to 10", c.Multiplier)
	case c.PauseTolerance < 0 || c.PauseTolerance > c.HeartbeatTimeout():
		return fmt.Errorf("-pause-tolerance is %v and must be from 0 to %v, raft's time-out at -raft-multiplier %d",
			c.PauseTolerance, c.HeartbeatTimeout(), c.Multiplier)
	case c.MaxAllowance < 0 || c.MaxAllowance > c.Lease():
		return fmt.Errorf("-max-allowance is %v and must be from 0 to %v, raft's lease at -raft-multiplier %d", c.MaxAllowance, c.Lease(), c.Multiplier)
	case c.SnapshotInterval < 5*time.Millisecond:
		return errors.New("-snapshot-interval must be at least 5ms")
	}
	if err := node.CheckName(c.Name); err != nil {
		return fmt.Errorf("-node: %w", err)
	}
	return nil
}

func (c agentConfig) checkAddresses() error {
	err := cmp.Or(checkAddress("-raft-addr", c.RaftAddr), checkAddress("-advertise", c.Advertise), checkAddress("-http-addr", c.httpAddr))
	for _, addr := range c.join {
		err = cmp.Or(err, checkAddress("-join", addr))
	}
	switch {
	case err != nil:
		return err
	case isWildcard(host(c.Advertise)):
		return fmt.Errorf("other nodes cannot dial %s: give -advertise an address that they can", c.Advertise)
	case c.token == "" && !httpapi.IsLoopback(host(c.httpAddr)):
		return fmt.Errorf("-http-addr %s is not a loopback address, so it needs -token, -token-file or $%s", c.httpAddr, tokenEnv)
	}
	return nil
}

func checkAddress(flag, addr string) error {
	host, port, err := net.SplitHostPort(addr)
	if n, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || n == 0 || strings.ContainsAny(host, " /@?#") {
		return fmt.Errorf("%s %q: want HOST:PORT, with a port from 1 to 65535", flag, addr)
	}
	return nil
}

// host returns the host of an address that has passed checkAddress.
func host(addr string) string {
	h, _, _ := net.SplitHostPort(addr)
	return h
}

func isWildcard(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

// url returns where a browser that has reached another agent can reach this
// one, or "" if it cannot.
func (c agentConfig) url() string {
	h, port, _ := net.SplitHostPort(c.httpAddr)
	switch {
	case isWildcard(h):
		h = host(c.Advertise)
	case httpapi.IsLoopback(h) && !httpapi.IsLoopback(host(c.Advertise)):
		return ""
	}
	return "http://" + net.JoinHostPort(h, port)
}
