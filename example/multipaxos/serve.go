package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
)

// The key is no flag, since any user can read a process's arguments.
const keyEnv = "MULTIPAXOS_KEY"

type serveConfig struct {
	paxos.Config
	bind, http, data string
}

func parseServe(args []string, out io.Writer) (c serveConfig, err error) {
	flags, tuning := flag.NewFlagSet("serve", flag.ContinueOnError), rule("default")
	peers := flags.String("peers", "", "every replica's `host:port,...` for TCP and UDP, in the same order on all (required)")
	flags.IntVar(&c.ID, "id", -1, "this replica's `index` in -peers, from 0 (required)")
	flags.StringVar(&c.data, "data", "", "`file` for the acceptor's state (required)")
	flags.StringVar(&c.bind, "bind", "", "`host:port` to listen on for peers, if not the one in -peers")
	flags.StringVar(&c.http, "http", "127.0.0.1:8000", "`host:port` to listen on for clients")
	flags.Var(&tuning, "tuning", "`rule` for Et and h: default, paper, or fixed at 1000 ms and 100 ms")
	flags.DurationVar(&c.Rebalance, "rebalance", 0, "hand over to a replica that has been clearly closer to a quorum for this `time`; 0 is never")
	if err := parse(flags, args, out); err != nil {
		return c, err
	}
	key := os.Getenv(keyEnv)
	c.Peers, c.Tuning, c.Keys = strings.Split(strings.ReplaceAll(*peers, " ", ""), ","), rules[tuning], [][]byte{[]byte(key)}
	switch {
	case *peers == "" || c.data == "" || c.ID == -1:
		return c, errors.New("-peers, -id and -data are required")
	case c.Rebalance < 0:
		return c, fmt.Errorf("-rebalance is %v; use a positive time, or 0 for never", c.Rebalance)
	case len(key) < 16 || len(key) > 64:
		return c, fmt.Errorf("%s has %d bytes; set it to the same 16 to 64 random characters for every replica", keyEnv, len(key))
	}
	if err := paxos.CheckPeers(c.ID, c.Peers); err != nil {
		return c, err
	}
	c.bind = cmp.Or(c.bind, c.Peers[c.ID])
	return c, nil
}

// serve runs a replica until ctx ends or the replica fails.
func serve(ctx context.Context, args []string, out io.Writer) error {
	c, err := parseServe(args, out)
	if err != nil {
		return err
	}
	clients, err := net.Listen("tcp", c.http)
	if err != nil {
		return fmt.Errorf("-http: %w", err)
	}
	defer clients.Close()
	if c.Listener, err = net.Listen("tcp", c.bind); err != nil {
		return err
	}
	defer c.Listener.Close()
	if c.PacketConn, err = net.ListenPacket("udp", c.bind); err != nil {
		return err
	}
	defer c.PacketConn.Close()
	store, err := paxos.OpenBolt(c.data, c.ID, len(c.Peers))
	if err != nil {
		return err
	}
	defer store.Close()

	api := new(api)
	c.Store, c.Logger = store, slog.New(slog.NewTextHandler(os.Stderr, nil))
	c.OnSuspect, c.OnElected = api.suspected.record, api.elected.record
	if api.replica, err = paxos.Start(c.Config); err != nil {
		return err
	}
	server := &http.Server{Handler: api.handler(), ReadHeaderTimeout: 5 * time.Second, IdleTimeout: time.Minute}
	defer server.Close()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(clients) }()
	c.Logger.Info("serving", "id", c.ID, "http", clients.Addr().String())
	select {
	case <-ctx.Done():
	case <-api.replica.Done():
	case err = <-failed:
	}
	return errors.Join(err, api.replica.Close())
}
