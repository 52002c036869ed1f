package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/example/demokit/netem"
)

// A tuned Et comes into force only once the leader has taken up the new h.
const steadyFor = time.Second

// A cluster is a set of "multipaxos serve" processes, each behind a delay proxy.
type cluster struct {
	tuning   rule
	group    *demo.Group
	proxies  []*netem.Proxy
	replicas []*replica
}

type replica struct {
	*demo.Process
	http string
	args []string
}

func startCluster(size int, rtt time.Duration, tuning rule) (_ *cluster, err error) {
	c := &cluster{tuning: tuning}
	if c.group, err = demo.NewGroup("multipaxos-demo"); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, c.close())
		}
	}()
	addrs := make([]string, 3*size)
	for i := range addrs {
		if addrs[i], err = demo.FreeAddr(); err != nil {
			return nil, err
		}
	}
	peers, binds, apis := addrs[:size], addrs[size:2*size], addrs[2*size:]
	for id := range size {
		proxy, err := netem.Listen(peers[id], binds[id], netem.Link{RTT: rtt})
		if err != nil {
			return nil, err
		}
		c.proxies = append(c.proxies, proxy)
		c.replicas = append(c.replicas, &replica{http: apis[id], args: []string{
			"serve", "-id", strconv.Itoa(id), "-peers", strings.Join(peers, ","), "-bind", binds[id], "-http", apis[id],
			"-data", filepath.Join(c.group.Dir(), strconv.Itoa(id)+".db"), "-tuning", string(tuning),
		}})
	}
	return c, c.launch()
}

// launch starts every replica, with a new key.
func (c *cluster) launch() (err error) {
	env := []string{keyEnv + "=" + rand.Text()}
	for id, r := range c.replicas {
		if r.Process, err = c.group.Start("replica "+strconv.Itoa(id), env, r.args...); err != nil {
			return err
		}
	}
	return nil
}

func (c *cluster) close() error {
	for _, proxy := range c.proxies {
		defer proxy.Close()
	}
	return c.group.Close()
}

// settle waits until one replica leads and all others follow it, tuned unless
// the rule is the fixed one. It returns their statuses.
func (c *cluster) settle(ctx context.Context) ([]status, error) {
	for since := time.Now(); ; {
		statuses, obstacle := c.survey(ctx)
		if obstacle != nil {
			since = time.Now()
		} else if time.Since(since) >= steadyFor {
			return statuses, nil
		}
		for _, r := range c.replicas {
			if err := r.Err(); err != nil {
				return nil, err
			}
		}
		if err := wait(ctx, 70*time.Millisecond); err != nil {
			return nil, fmt.Errorf("the cluster did not settle: %w", cmp.Or(obstacle, err))
		}
	}
}

func (c *cluster) survey(ctx context.Context) (statuses []status, err error) {
	for id, r := range c.replicas {
		s, err := r.status(ctx)
		switch statuses = append(statuses, s); {
		case err != nil:
			return nil, err
		case s.View != statuses[0].View:
			return nil, fmt.Errorf("replica %d is in view %d, and replica 0 in view %d", id, s.View, statuses[0].View)
		case s.Leader == id && !s.Leading:
			return nil, fmt.Errorf("view %d has no leader", s.View)
		case s.Leader != id && (s.RTT == 0 || !s.Tuned && c.tuning != "fixed"):
			return nil, fmt.Errorf("replica %d has had too few heartbeats", id)
		}
	}
	return statuses, nil
}

func (r *replica) status(ctx context.Context) (s status, err error) {
	text, err := r.call(ctx, http.MethodGet, "/status", "")
	if err == nil {
		err = json.Unmarshal([]byte(text), &s)
	}
	return s, err
}

// call returns the body of a successful answer.
func (r *replica) call(ctx context.Context, method, path, body string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+r.http+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", fmt.Errorf("%s: %w", r.Name(), err)
	}
	defer response.Body.Close()
	var text strings.Builder
	if _, err := io.Copy(&text, response.Body); err != nil || response.StatusCode == http.StatusOK {
		return text.String(), err
	}
	return "", fmt.Errorf("%s answered %s: %s", r.Name(), response.Status, strings.TrimSpace(text.String()))
}

func wait(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
