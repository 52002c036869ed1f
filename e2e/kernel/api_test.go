//go:build linux

package kernel

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"
)

// token is needed because the agents do not listen on loopback.
const token = "kernel-suite"

// requestTimeout bounds the requests in flight. It outlasts several retransmissions, so a slow commit is still seen.
const requestTimeout = 2 * time.Second

// An api is the HTTP port of one agent.
type api struct {
	addr   netip.AddrPort
	client *http.Client
}

func newAPI(addr netip.AddrPort) *api {
	dialer := &net.Dialer{Timeout: requestTimeout}
	return &api{addr, &http.Client{Transport: &http.Transport{DialContext: dialer.DialContext, MaxIdleConnsPerHost: 16}}}
}

// do returns the body of the answer, which is empty for a key that does not exist.
func (a *api) do(timeout time.Duration, method, uri, body string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, "http://"+a.addr.String()+uri, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Header.Set("X-Consul-Token", token)
	resp, err := a.client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	absent := resp.StatusCode == http.StatusNotFound && len(answer) == 0
	if err == nil && resp.StatusCode != http.StatusOK && !absent {
		err = fmt.Errorf("%s %s: %s: %s", method, uri, resp.Status, answer)
	}
	return string(answer), err
}

func getJSON[T status | []string | []entry](a *api, timeout time.Duration, uri string) (value T, err error) {
	body, err := a.do(timeout, http.MethodGet, uri, "")
	if err == nil {
		err = json.Unmarshal([]byte(body), &value)
	}
	return value, err
}

func (a *api) put(key, value string) error {
	_, err := a.do(requestTimeout, http.MethodPut, "/v1/kv/"+key, value)
	return err
}

// A readMode is the query that chooses a read's guarantee.
type readMode string

const (
	linearizableReads readMode = "?raw"
	staleReads        readMode = "?raw&stale"
)

func (a *api) get(key string, mode readMode) (string, error) {
	return a.do(requestTimeout, http.MethodGet, "/v1/kv/"+key+string(mode), "")
}

type entry struct {
	Key   string
	Value []byte
}

// list is a linearizable read of every key.
func (a *api) list() ([]entry, error) { return getJSON[[]entry](a, patience, "/v1/kv/?recurse") }

type status struct {
	Leader          string
	Term, LastIndex uint64
	Dynatune, Armed bool
	Peers           []struct{ Path string }
}

// status is zero while the agent does not answer.
func (a *api) status() status {
	s, _ := getJSON[status](a, requestTimeout, "/v1/internal/node")
	return s
}

// voters returns the voters' raft addresses, or none while the agent does not answer.
func (a *api) voters() []string {
	addrs, _ := getJSON[[]string](a, requestTimeout, "/v1/status/peers")
	return addrs
}
