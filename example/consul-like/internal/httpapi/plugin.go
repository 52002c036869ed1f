package httpapi

import (
	"context"
	"net/http"
	"strings"

	"github.com/raftdynatune/raft-dynatune/statushttp"
)

// pluginPath is where the plugin's own pages are mounted.
const pluginPath = "/v1/agent/dynatune/"

var errStock = errorf(http.StatusNotFound, "This agent runs stock raft, without the plugin")

// servePlugin serves the plugin's pages, and reports whether the request was for one.
func (s *Server) servePlugin(w http.ResponseWriter, r *http.Request) bool {
	if !strings.HasPrefix(r.URL.Path, pluginPath) {
		return false
	}
	switch err := s.checkToken(r); {
	case err != nil:
		errorReply(err).send(w)
	case s.node.Plugin() == nil:
		errorReply(errStock).send(w)
	default:
		statushttp.Handler(s.node.Plugin()).ServeHTTP(w, r)
	}
	return true
}

func (s *Server) forgetStalls(*request) (operation, error) {
	if s.node.Plugin() == nil {
		return operation{}, errStock
	}
	return operation{run: func(context.Context, ticket) (reply, error) {
		s.node.Plugin().ForgetStalls()
		return textReply(http.StatusOK, nil), nil
	}}, nil
}
