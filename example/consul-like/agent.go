package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/httpapi"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/telemetry"
)

const (
	// drainTimeout is how long the agent waits until the cluster can do without it.
	drainTimeout = 5 * time.Second
	// lastRequests is how long requests get to finish after that.
	lastRequests = time.Second
)

func runAgent(args []string) (err error) {
	conf, err := parseAgentFlags(args)
	if err != nil {
		return err
	}
	log := conf.Logger
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	clients, err := net.Listen("tcp", conf.httpAddr)
	if err != nil {
		return fmt.Errorf("HTTP address: %w", err)
	}
	defer clients.Close()
	metrics, err := telemetry.Install()
	if err != nil {
		return err
	}
	n, err := node.Open(conf.Config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Close()) }()

	api := httpapi.New(httpapi.Config{Node: n, Telemetry: metrics, Token: conf.token, URL: conf.url(), Logger: log})
	failed := make(chan error, 3) // Room for both servers and the join.
	defer serve(n.PeerListener(), api.ServePeer, log, failed)()
	defer serve(clients, api.ServeClient, log, failed)()
	log.Info("running", "node", conf.Name, "raft", conf.Advertise, "page", "http://"+conf.httpAddr+"/ui/", "dynatune", conf.Dynatune)
	if conf.TLS == nil && !httpapi.IsLoopback(host(conf.RaftAddr)) {
		log.Warn("anyone who reaches the raft port can read and change the data; set -tls-ca, -tls-cert and -tls-key")
	}
	go api.KeepConnected(ctx)
	if conf.Joining {
		go func() {
			if err := api.Join(ctx, conf.join); err != nil {
				failed <- err
			}
		}()
	}

	select {
	case err := <-failed:
		return err
	case err := <-n.Failed():
		return err
	case <-ctx.Done():
	}
	stop() // A second signal ends the process at once.
	log.Info("stopping")
	patience, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	drain := n.Drain
	if !conf.Dynatune {
		drain = api.HandOver
	}
	if err := drain(patience); err != nil {
		log.Warn("stopping all the same", "error", err)
	}
	return nil
}

// serve serves ln until the returned function is called.
func serve(ln net.Listener, handler http.HandlerFunc, log hclog.Logger, failed chan<- error) (stop func()) {
	requests, cutShort := context.WithCancel(context.Background())
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		BaseContext:       func(net.Listener) context.Context { return requests },
		ErrorLog:          log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Warn}),
	}
	go func() { failed <- server.Serve(ln) }()
	return func() {
		// Blocking queries never finish by themselves, so they are told to at
		// half time.
		defer time.AfterFunc(lastRequests/2, cutShort).Stop()
		ctx, cancel := context.WithTimeout(context.Background(), lastRequests)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			server.Close()
		}
	}
}
