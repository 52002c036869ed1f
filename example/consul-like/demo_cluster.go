package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/httpapi"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/example/demokit/netem"
)

// A cluster is the demo's set of agent processes.
type cluster struct {
	dynatune bool
	group    *demo.Group
	agents   []*agent
	link     netem.Link
}

type agent struct {
	*demo.Process
	args                          []string
	httpAddr, raftAddr, proxyAddr string
	proxy                         *netem.Proxy // nil on a plain link, and while the agent is dead
}

func startCluster(conf demoConfig, dynatune bool) (*cluster, error) {
	group, err := demo.NewGroup("consul-like-demo")
	if err != nil {
		return nil, err
	}
	c := &cluster{dynatune: dynatune, group: group, link: conf.link}
	for i := range conf.nodes {
		if err := c.addAgent("n" + strconv.Itoa(i+1)); err != nil {
			return nil, errors.Join(err, c.close())
		}
	}
	return c, nil
}

func (c *cluster) addAgent(name string) (err error) {
	a := new(agent)
	for _, addr := range []*string{&a.httpAddr, &a.raftAddr, &a.proxyAddr} {
		if *addr, err = demo.FreeAddr(); err != nil {
			return err
		}
	}
	a.args = []string{
		"agent", "-node", name, "-data-dir", filepath.Join(c.group.Dir(), name),
		"-raft-addr", a.raftAddr, "-http-addr", a.httpAddr, "-dynatune=" + strconv.FormatBool(c.dynatune),
	}
	if c.link != (netem.Link{}) {
		a.args = append(a.args, "-advertise", a.proxyAddr)
	}
	if len(c.agents) == 0 {
		a.args = append(a.args, "-bootstrap")
	} else {
		a.args = append(a.args, "-join", c.agents[0].httpAddr)
	}
	c.agents = append(c.agents, a)
	return c.start(a, name)
}

// start runs an agent, for the first time or again.
func (c *cluster) start(a *agent, name string) (err error) {
	if c.link != (netem.Link{}) {
		if a.proxy, err = netem.Listen(a.proxyAddr, a.raftAddr, c.link); err != nil {
			return err
		}
	}
	// Empty secrets override any that the user has set for real agents.
	a.Process, err = c.group.Start(name, []string{keyEnv + "=", tokenEnv + "="}, a.args...)
	if process, proxy := a.Process, a.proxy; err == nil && proxy != nil {
		// The user may kill an agent too. A proxy that went on accepting would make that look like a pause.
		go func() {
			<-process.Done()
			proxy.Close()
		}()
	}
	return err
}

func (a *agent) closeProxy() {
	if a.proxy != nil {
		a.proxy.Close()
		a.proxy = nil
	}
}

func (c *cluster) close() error {
	err := c.group.Close()
	for _, a := range c.agents {
		a.closeProxy()
	}
	return err
}

// settle waits until all agents are voters and follow one leader, and, with the
// plugin, have armed fast failover. It returns that leader.
func (c *cluster) settle(ctx context.Context) (*agent, httpapi.Status, error) {
	var obstacle error
	for {
		for _, a := range c.agents {
			if err := a.Err(); err != nil {
				return nil, httpapi.Status{}, err
			}
		}
		leader, status, err := c.settled(ctx)
		if err == nil {
			return leader, status, nil
		}
		if ctx.Err() == nil || obstacle == nil {
			obstacle = err
		}
		if sleep(ctx, 50*time.Millisecond) != nil {
			return nil, status, fmt.Errorf("the cluster did not settle (%w): %w", obstacle, ctx.Err())
		}
	}
}

func (c *cluster) settled(ctx context.Context) (leader *agent, status httpapi.Status, err error) {
	followed := map[string]bool{}
	for _, a := range c.agents {
		s, err := get[httpapi.Status](ctx, a, httpapi.StatusPath)
		if err != nil {
			return nil, s, err
		}
		voters, err := get[[]string](ctx, a, "/v1/status/peers")
		switch {
		case err != nil:
			return nil, s, err
		case len(voters) < len(c.agents):
			return nil, s, fmt.Errorf("%s knows only %d voters", a.Name(), len(voters))
		case c.dynatune && !s.Armed:
			return nil, s, fmt.Errorf("%s is not armed: %s", a.Name(), s.Reason)
		case s.Leader == s.Name:
			leader, status = a, s
		}
		followed[s.Leader] = true
	}
	if leader == nil || len(followed) > 1 {
		return nil, status, errors.New("the agents do not agree on a leader")
	}
	return leader, status, nil
}

func (a *agent) call(ctx context.Context, method, path, body string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+a.httpAddr+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s on %s: %s: %s", method, path, a.Name(), resp.Status, answer)
	}
	return answer, err
}

func get[T any](ctx context.Context, a *agent, path string) (v T, err error) {
	body, err := a.call(ctx, http.MethodGet, path, "")
	if err == nil {
		err = json.Unmarshal(body, &v)
	}
	return v, err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
