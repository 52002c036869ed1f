package httpapi

import (
	"crypto/subtle"
	"net"
	"net/http"
	"net/url"
	"strings"
)

const tokenHeader = "X-Consul-Token"

func (s *Server) checkToken(r *http.Request) error {
	if s.conf.Token == "" {
		return nil
	}
	token := r.Header.Get(tokenHeader)
	if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); token == "" && strings.EqualFold(scheme, "Bearer") {
		token = strings.TrimSpace(rest)
	}
	if subtle.ConstantTimeCompare([]byte(token), []byte(s.conf.Token)) != 1 {
		return errorf(http.StatusForbidden, "Permission denied: send the agent's token in %s or as a Bearer token", tokenHeader)
	}
	return nil
}

var crossOrigin http.CrossOriginProtection

// checkBrowser keeps other sites' pages from acting through a user's browser.
func (s *Server) checkBrowser(r *http.Request) error {
	if crossOrigin.Check(r) != nil {
		return errorf(http.StatusForbidden, "Permission denied: another site's page may not write to the agent")
	}
	// A site can point its own name at 127.0.0.1, and is then the same origin.
	if s.conf.Token == "" && !IsLoopback((&url.URL{Host: r.Host}).Hostname()) {
		return errorf(http.StatusForbidden, "Permission denied: without a token, the agent answers only as localhost or a loopback address")
	}
	return nil
}

// mayReadStatus reports whether a page from origin may read the cluster's
// status, as another agent's page does while its own agent is down.
func (s *Server) mayReadStatus(origin string) bool {
	u, err := url.Parse(origin)
	return err == nil && u.Host != "" && (s.conf.Token != "" || IsLoopback(u.Hostname()))
}

// IsLoopback reports whether host can only mean this machine.
func IsLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}
