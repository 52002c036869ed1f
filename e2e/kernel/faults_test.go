//go:build linux

package kernel

// A fault harms a host, or the whole cluster, until it is healed.
type fault func(c *cluster, h *host) (heal func())

func losePower(c *cluster, h *host) (heal func()) {
	h.powerOff()
	return func() { c.boot(h) }
}

// move is a power loss after which the host has an address that it has not had lately.
func move(c *cluster, h *host) (heal func()) {
	h.powerOff()
	bytes := h.addr.AsSlice()
	h.addr = h.network.peerAddr((bytes[len(bytes)-1] + 10) % 250)
	return func() { c.boot(h) }
}

// crash leaves the kernel running, so it refuses connections.
func crash(c *cluster, h *host) (heal func()) {
	h.kill()
	return func() { c.restart(h) }
}

func pause(_ *cluster, h *host) (heal func()) {
	check(h.t, h.agent.Freeze())
	return func() { check(h.t, h.agent.Thaw()) }
}

// deafen drops all that a host's peers send to it.
func deafen(_ *cluster, h *host) (heal func()) { return addFilter(dropAll, h).remove }

// mute drops all that a host sends to its peers.
func mute(c *cluster, h *host) (heal func()) { return addFilter(dropFrom(h), c.without(h)...).remove }

// isolate cuts a host off in both directions at once. Its clients still reach it.
func isolate(_ *cluster, h *host) (heal func()) {
	cable, _ := h.network.cables(h.port)
	h.network.configure(ip("link set " + cable + " nomaster"))
	return func() { h.network.configure(ip("link set " + cable + " master " + h.network.peerBridge())) }
}

// everywhere returns the fault of having a rule on every host.
func everywhere(rule string) fault {
	return func(c *cluster, _ *host) func() { return addFilter(rule, c.hosts...).remove }
}
