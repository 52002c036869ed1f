//go:build linux

package kernel

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

const (
	raftPort = 8300
	httpPort = 8500
)

// A host is one machine with one agent. Only its disk survives a power loss.
type host struct {
	*api
	t       *testing.T
	network network
	port    byte
	name    string
	addr    netip.Addr // on the peers' bridge
	flags   []string
	log     *os.File

	ns    *namespace    // nil while the power is off
	agent *demo.Process // nil while no agent runs
}

func newHost(t *testing.T, n network, port byte, s system) *host {
	h := &host{t: t, network: n, port: port, name: fmt.Sprint("n", port), addr: n.peerAddr(port)}
	h.api = newAPI(netip.AddrPortFrom(n.clientAddr(port), httpPort))
	h.flags = []string{"agent", "-node", h.name, "-data-dir", t.TempDir(), "-http-addr", h.api.addr.String(), "-token", token, fmt.Sprint("-dynatune=", s == plugin)}
	h.log = newLog(t, h.name)
	t.Cleanup(func() {
		if h.ns != nil {
			h.powerOff()
		}
	})
	return h
}

func (h *host) raftAddr() string { return netip.AddrPortFrom(h.addr, raftPort).String() }

// powerOn gives the host a new network stack, which knows none of the old one's connections.
func (h *host) powerOn() {
	h.t.Helper()
	ns, err := newNamespace()
	check(h.t, err)
	h.network.plug(ns, h.port, h.addr)
	h.ns = ns
}

// powerOff unplugs the host before it kills the agent, so that no FIN or reset gets out.
func (h *host) powerOff() {
	h.t.Helper()
	h.network.unplug(h.port)
	h.kill()
	h.ns.close()
	h.ns = nil
	h.client.CloseIdleConnections()
}

func (h *host) start(flags ...string) {
	h.t.Helper()
	agent := exec.Command(sampleProgram(os.Getenv(sandboxEnv)), slices.Concat(h.flags, []string{"-raft-addr", h.raftAddr()}, flags)...)
	agent.Env, agent.Stdout = []string{}, h.log
	check(h.t, h.ns.enter(func() (err error) {
		h.agent, err = demo.Run(h.name, agent)
		return err
	}))
}

func (h *host) kill() {
	if h.agent == nil {
		return
	}
	h.agent.Kill()
	if code := h.agent.Wait(); code >= 0 {
		h.t.Errorf("the agent on %s had ended by itself, with exit code %d", h.name, code)
	}
	h.agent = nil
}

func (h *host) run(s script) string {
	h.t.Helper()
	out, err := h.ns.run(s)
	check(h.t, err)
	return out
}
