// Package httpapi serves the part of Consul's HTTP API that the example
// implements, and the status page.
package httpapi

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/node"
	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/telemetry"
)

// The paths that agents, the page and the demo use among themselves.
const (
	StatusPath  = "/v1/internal/node"
	clusterPath = "/v1/internal/cluster"
	joinPath    = "/v1/internal/join"
)

const maxValueSize = 512 << 10

// Config describes a server.
type Config struct {
	Node      *node.Node
	Telemetry *telemetry.Telemetry
	// Token, if set, must come with every request. All agents share it.
	Token string
	// URL is where a browser can reach this agent, if that is known.
	URL    string
	Logger hclog.Logger
}

// A Server answers clients, and the agents that forward clients' requests.
type Server struct {
	conf   Config
	node   *node.Node
	peers  http.RoundTripper
	roster roster
}

// New returns a server for conf.Node.
func New(conf Config) *Server {
	return &Server{conf: conf, node: conf.Node, peers: &http.Transport{
		MaxIdleConnsPerHost: 64,
		IdleConnTimeout:     time.Minute,
		DialContext: func(ctx context.Context, _, addr string) (net.Conn, error) {
			conn, err := conf.Node.DialPeer(ctx, addr)
			if err != nil {
				return nil, refusal{err}
			}
			return conn, nil
		},
	}}
}

// A request is an HTTP request with its query and body read.
type request struct {
	*http.Request
	params params
	body   []byte
}

// An operation is a request that has been checked and is ready to run.
type operation struct {
	run func(context.Context, ticket) (reply, error)
	// onLeader is false if any node can answer.
	onLeader bool
	// onFollower, if set, lets a follower try to answer before it forwards the request.
	onFollower func(context.Context, ticket) (reply, error)
	// wait is how long a blocking query may block.
	wait time.Duration
}

// local returns an operation whose reply is already known.
func local(rep reply, err error) (operation, error) {
	return operation{run: func(context.Context, ticket) (reply, error) { return rep, nil }}, err
}

// ServeClient serves the public HTTP port.
func (s *Server) ServeClient(w http.ResponseWriter, r *http.Request) {
	if err := s.checkBrowser(r); err != nil {
		errorReply(err).send(w)
		return
	}
	if s.servePage(w, r) || s.servePlugin(w, r) {
		return
	}
	req, op, err := s.prepare(w, r)
	var rep reply
	switch {
	case err != nil:
	case op.onLeader:
		rep, err = s.runOnLeader(req, op)
	default:
		rep, err = op.run(r.Context(), ticket{Wait: op.wait})
	}
	if err != nil {
		rep = errorReply(err)
	}
	rep.send(w)
}

func (s *Server) prepare(w http.ResponseWriter, r *http.Request) (*request, operation, error) {
	if err := s.checkToken(r); err != nil {
		return nil, operation{}, err
	}
	p, err := parseParams(r.URL.RawQuery)
	if err != nil {
		return nil, operation{}, err
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxValueSize))
	if errors.As(err, new(*http.MaxBytesError)) {
		return nil, operation{}, errorf(http.StatusRequestEntityTooLarge, "Value exceeds %d byte limit", maxValueSize)
	} else if err != nil {
		return nil, operation{}, errorf(http.StatusBadRequest, "Cannot read the body: %v", err)
	}
	req := &request{Request: r, params: p, body: body}
	op, err := s.route(w, req)
	if req.params.err != nil {
		err = req.params.err
	}
	return req, op, err
}

// A path that ends in a slash is a prefix. http.ServeMux will not do, since it
// redirects keys that hold "//" or "..".
var routes = []struct {
	method, path string
	prepare      func(*Server, *request) (operation, error)
}{
	{http.MethodGet, kvPath, (*Server).kvGet},
	{http.MethodPut, kvPath, (*Server).kvPut},
	{http.MethodDelete, kvPath, (*Server).kvDelete},
	{http.MethodGet, "/v1/status/leader", (*Server).statusLeader},
	{http.MethodGet, "/v1/status/peers", (*Server).statusPeers},
	{http.MethodGet, "/v1/operator/raft/configuration", (*Server).raftConfiguration},
	{http.MethodDelete, "/v1/operator/raft/peer", (*Server).removePeer},
	{http.MethodPost, "/v1/operator/raft/transfer-leader", (*Server).transferLeader},
	{http.MethodDelete, "/v1/operator/dynatune/stalls", (*Server).forgetStalls},
	{http.MethodGet, "/v1/agent/metrics", (*Server).metrics},
	{http.MethodGet, StatusPath, (*Server).nodeStatus},
	{http.MethodGet, clusterPath, (*Server).clusterStatus},
	{http.MethodPut, joinPath, (*Server).admit},
}

func (s *Server) route(w http.ResponseWriter, r *request) (operation, error) {
	var allowed []string
	for _, rt := range routes {
		if r.URL.Path == rt.path || strings.HasSuffix(rt.path, "/") && strings.HasPrefix(r.URL.Path, rt.path) {
			if r.Method == rt.method {
				return rt.prepare(s, r)
			}
			allowed = append(allowed, rt.method)
		}
	}
	switch {
	case allowed != nil:
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return operation{}, errorf(http.StatusMethodNotAllowed, "Method %s not allowed", r.Method)
	case strings.HasPrefix(r.URL.Path, "/v1/session/"):
		// The Consul client would take a 404 for a session that has expired.
		return operation{}, errNoSessions
	default:
		return operation{}, errorf(http.StatusNotFound, "No such endpoint: %q", r.URL.Path)
	}
}
