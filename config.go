package dynatune

import (
	"context"
	"fmt"
	"net"
	"regexp"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/observe"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// ErrConfig is wrapped by every error that describes a bad setting.
var ErrConfig = heartbeat.ErrConfig

// Config configures a [Transport]. Raft is required; the zero value of every
// other field is its default. A field that is valid but can have no effect is
// warned of once, and listed in [Status.Ineffective].
type Config struct {
	// Raft is the configuration that is also given to [raft.NewRaft]. It
	// supplies the ID, the logger and the configured time-outs, and is only read.
	Raft *raft.Config
	// Keys authenticate the datagrams: up to 8 secrets of 16 to 64 bytes, shared by
	// the group. The first signs and all verify, and no other kind is accepted. By
	// default each pair of servers agrees on a key over the inner transport.
	Keys [][]byte
	// InsecureNoKeys makes an empty Keys mean no authentication at all. Anyone who can
	// reach the UDP port can then cause elections and stale reads.
	InsecureNoKeys bool

	// BindAddr is the host:port to listen on for UDP. The default is the inner
	// transport's LocalAddr. If that is not host:port there is no socket, and the inner
	// transport carries the datagrams. [raft.InmemTransport] then runs as stock raft.
	BindAddr string
	// PacketConn is a socket to use instead of BindAddr. Once NewTransport has
	// succeeded, the Transport closes it.
	PacketConn net.PacketConn
	// Resolve finds a peer's UDP socket. The default is the host and port at
	// which the inner transport would reach it. It may block, and is called
	// again whenever the peer stops answering.
	Resolve func(ctx context.Context, id raft.ServerID, addr raft.ServerAddress) (net.Addr, error)
	// DisableCarrier keeps datagrams off the inner transport. A peer that UDP does not
	// reach then gets stock heartbeats, and takes no part in fast failover.
	DisableCarrier bool
	// Dial opens a TCP connection to the leader's raft address when a heartbeat is overdue.
	// It is usually given the IP address at which the leader answers, to save a look-up.
	// It is closed at once: the kernel's answer tells a dead process from a paused one. The
	// default is a [net.Dialer] if the transport opens its own UDP socket, and otherwise
	// none. With none, or with DisableDial, every silence is treated alike.
	Dial        func(ctx context.Context, network, addr string) (net.Conn, error)
	DisableDial bool
	// PauseTolerance is the least time for which a paused leader is waited for, for hosts
	// where an election is dear. It is at most HeartbeatTimeout, needs a Dial, and does not
	// slow the replacement of a dead leader, unless a sidecar accepts connections for it.
	// By default only pauses that the group has seen are allowed for.
	// [Status.Ineffective] says if another setting defeats it.
	PauseTolerance time.Duration
	// MaxAllowance caps the waits that this server learns from stalls, and so the time that
	// they can add to a failover. It is at most LeaderLeaseTimeout, which is the default.
	// It does not cap PauseTolerance. See also [Transport.ForgetStalls].
	MaxAllowance time.Duration
	// UnguardedReads is for a host that serves reads, or checks authority, on a flag or on raft's State.
	// A leader that is silent or paused is then left to raft's own timers, as with stock raft, and one that
	// stalls is replaced only if it is also cut off, or if StallTimeout is set. Crashes, shutdowns and restarts stay fast.
	// Set it on every voter. A host that guards each read with [Watcher.ReadBarrier] does not need it.
	UnguardedReads bool

	// Mode is the mode to start in. See [Transport.SetMode].
	Mode Mode
	// Tuning selects the rule for Et and h, and its settings.
	Tuning tuning.Config
	// Priority orders the line of succession: higher goes first, and among equals the
	// one that can take over sooner. It forbids nothing, and the best log still wins.
	Priority int
	// Rebalance makes a leader transfer leadership to a voter that has been clearly better for
	// this long: one with a higher Priority, or one that would commit in half the time and
	// 10 ms sooner. A slow disk outweighs Priority, and distance does not. The default is never.
	Rebalance time.Duration
	// DisableEarlyElection keeps this server from standing within HeartbeatTimeout of [Watch], and
	// leaves a group whose servers have all just started to raft's own timer.
	// By default a group that has no leader elects one as soon as its servers are watched.
	DisableEarlyElection bool
	// DisableSuccession leaves elections to raft's own timers, which the
	// watcher then lowers to Et, or to LeaderLeaseTimeout if that is longer.
	DisableSuccession bool
	// StableStore is the one that is also given to [raft.NewRaft]. While an entry waits for the leader's disk, the
	// other voters write the key "dynatune.probe" to theirs. If those writes are prompt, the leader hands over
	// after about half a second, and if they are not, it stays. Without a store, the leader hands over
	// after five times HeartbeatTimeout. With one, restore a snapshot through [Watcher.Restore].
	StableStore raft.StableStore
	// StallTimeout is how long an entry may wait for the leader's disk or state machine before the leader hands
	// over. It is at least 100 ms, and a negative value means for ever. By default the wait is 500 ms and four round trips,
	// and doubles with each such handover of the last day, up to five times HeartbeatTimeout. A leader may take
	// the longer of StallTimeout and HeartbeatTimeout to open a snapshot that its quorum needs.
	StallTimeout time.Duration

	// Metrics receives the gauges and counters. The default is the global sink of armon/go-metrics, or that
	// of hashicorp/go-metrics if the host has not set up the first, or builds with the tag hashicorpmetrics.
	Metrics MetricSink
	// Labels are added to every metric and log line, to tell groups apart.
	Labels []Label
	// Logger takes the plugin's log lines. The default is raft's logger, under the name "dynatune".
	Logger hclog.Logger
	// OnEvent is given each event, in order, on a goroutine that nothing waits for. It may call
	// any method. If it falls 256 events behind, it misses the oldest. Those, and any at which it
	// panics, count in [Counters.MissedEvents]. A call may still be running when Close returns.
	OnEvent func(Event)
}

// A Label is a Name and a Value that is attached to metrics.
type Label = observe.Label

// A MetricSink receives the plugin's metrics, about once a second. It may keep
// the slices. Its methods must not block.
type MetricSink interface {
	SetGauge(key []string, value float32, labels []Label)
	IncrCounter(key []string, delta float32, labels []Label)
}

// Mode says how much the plugin does on one node.
type Mode uint8

const (
	// ModeOn measures, tunes and fails over fast.
	ModeOn Mode = iota
	// ModeObserve measures and exports, and leaves raft's behaviour as it is.
	ModeObserve
	// ModeOff sends no datagram and ignores those that arrive.
	ModeOff
)

var modes = [...]struct {
	name  string
	layer heartbeat.Mode
}{
	ModeOn:      {"on", heartbeat.Active},
	ModeObserve: {"observe", heartbeat.Passive},
	ModeOff:     {"off", heartbeat.Silent},
}

// String returns "on", "observe" or "off".
func (m Mode) String() string {
	if m > ModeOff {
		return fmt.Sprintf("Mode(%d)", uint8(m))
	}
	return modes[m].name
}

// MarshalText returns the mode's name.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), m.validate() }

// UnmarshalText reads a mode's name, from a flag or a configuration file.
func (m *Mode) UnmarshalText(text []byte) error {
	for i, mode := range modes {
		if mode.name == string(text) {
			*m = Mode(i)
			return nil
		}
	}
	return configError("Mode is %q; use on, observe or off", text)
}

func (m Mode) validate() error {
	if m > ModeOff {
		return configError("Mode is %d; use ModeOn, ModeObserve or ModeOff", m)
	}
	return nil
}

// A lower StallTimeout would take a busy scheduler for a stall. It is accepted only beside a HeartbeatTimeout that is as low.
const leastStallTimeout = 100 * time.Millisecond

func (c *Config) validate() error {
	cannotDial := c.DisableDial || c.Dial == nil && c.PacketConn != nil
	switch {
	case c.Raft == nil:
		return configError("Raft is nil; pass the *raft.Config that you give to raft.NewRaft")
	case len(c.Raft.LocalID) > heartbeat.MaxIDLength:
		return configError("Raft.LocalID has %d bytes; use at most %d", len(c.Raft.LocalID), heartbeat.MaxIDLength)
	case c.PacketConn != nil && c.BindAddr != "":
		return configError("both PacketConn and BindAddr are set; keep one")
	case c.Dial != nil && c.DisableDial:
		return configError("both Dial and DisableDial are set; keep one")
	case c.PauseTolerance > 0 && cannotDial:
		return configError("PauseTolerance is set, but without a Dial no pause can be told from a failure; set Dial, or raise Tuning.Floor instead")
	case c.Rebalance < 0:
		return configError("Rebalance is %v; use a positive time, or 0 for never", c.Rebalance)
	case c.StallTimeout > 0 && c.StallTimeout < min(leastStallTimeout, c.Raft.HeartbeatTimeout):
		return configError("StallTimeout (%v) is below %v; raise it, or use 0 for the default", c.StallTimeout, leastStallTimeout)
	}
	if err := raft.ValidateConfig(c.Raft); err != nil {
		return configError("Raft: %w; complete it before NewTransport", err)
	}
	lease := c.Raft.LeaderLeaseTimeout
	if c.MaxAllowance < 0 || c.MaxAllowance > lease {
		return configError("MaxAllowance is %v; use a positive time up to Raft.LeaderLeaseTimeout (%v), "+
			"since a longer stall deposes the leader anyway, or 0 for that limit", c.MaxAllowance, lease)
	}
	return c.Mode.validate()
}

// An IneffectiveSetting is a field of [Config] that is set but has no effect. Its Setting
// is the field's name, such as "Tuning.Floor", and its Reason says why.
type IneffectiveSetting struct{ Setting, Reason string }

// ineffective returns the settings that are defeated by another setting, or by the lack of
// a socket. They are no errors, since programs that were released with them must still start.
func (c *Config) ineffective(socketless bool, unsent error) (found []IneffectiveSetting) {
	note := func(setting string, set bool, reason string) {
		if set {
			found = append(found, IneffectiveSetting{Setting: setting, Reason: reason})
		}
	}
	tolerates, rule := c.PauseTolerance > 0, presetOf(c.Tuning)
	switch {
	case unsent != nil:
		reason := "the node runs as stock raft: " + unsent.Error()
		note("Resolve", c.Resolve != nil, reason)
		note("PauseTolerance", tolerates, reason)
		note("Tuning", c.Tuning != tuning.Config{}, reason)
		note("Priority", c.Priority != 0, reason)
		note("Rebalance", c.Rebalance > 0, reason)
		note("DisableEarlyElection", c.DisableEarlyElection, reason)
		note("StallTimeout", c.StallTimeout > 0, reason)
		note("StableStore", c.StableStore != nil, reason)
		return found
	case c.UnguardedReads:
		const reason = "UnguardedReads leaves every silence to raft's own timers"
		note("PauseTolerance", tolerates, reason)
		note("MaxAllowance", c.MaxAllowance > 0, reason)
	case c.DisableSuccession:
		note("PauseTolerance", tolerates, "DisableSuccession leaves elections to raft's timers, which cannot tell a pause from a failure")
		note("Priority", c.Priority != 0 && c.Rebalance == 0, "DisableSuccession leaves elections to raft's timers, which follow no order")
		note("DisableEarlyElection", c.DisableEarlyElection, "DisableSuccession already leaves every election to raft's timers")
	case rule == tuning.Paper():
		note("PauseTolerance", tolerates, "tuning.Paper treats every silence alike; use the default rule or tuning.JitterOnly")
	case rule == tuning.Fixed():
		note("PauseTolerance", tolerates, "tuning.Fixed waits HeartbeatTimeout for every silence")
	case socketless && c.Dial == nil:
		note("PauseTolerance", tolerates, "the raft address is not host:port, so no probe can tell a pause from a failure; set Dial")
	}
	note("Rebalance", c.Rebalance > 0 && c.cannotTransfer(), "raft cannot transfer leadership below ProtocolVersion 3")
	note("Resolve", socketless && c.Resolve != nil, "the raft address is not host:port, so there is no UDP socket; set BindAddr")
	note("MaxAllowance", c.MaxAllowance > 0 && (rule == tuning.Paper() || rule == tuning.Fixed()), "tuning.Paper and tuning.Fixed learn no allowance")
	t := c.Tuning
	if rule == tuning.Fixed() {
		const reason = "tuning.Fixed never tunes"
		note("Tuning.Deviations", t.Deviations != 0, reason)
		note("Tuning.Arrival", t.Arrival != 0, reason)
		note("Tuning.Floor", t.Floor != 0, reason)
		note("Tuning.Ceiling", t.Ceiling != 0, reason)
		note("Tuning.FixedK", t.FixedK != 0, reason)
		note("Tuning.MinSamples", t.MinSamples != 0, reason)
	} else {
		note("Tuning.Arrival", t.Arrival != 0 && t.FixedK != 0, "Tuning.FixedK sets K whatever the loss")
	}
	return found
}

// portLike finds what may be a port in an address such as host:9333.19333 or a URL. An address
// that has none is only a name, for which there is nothing to cure.
var portLike = regexp.MustCompile(`:\d`)

// limitations returns what a node cannot do for a reason that lies outside Config.
func (c *Config) limitations(addr string, socketless bool) (found []string) {
	note := func(applies bool, limitation string) {
		if applies {
			found = append(found, limitation)
		}
	}
	odd := portLike.MatchString(addr) && !hasPort(addr, false)
	note(odd && socketless, "the raft address is not host:port, so there is no UDP socket and heartbeats take raft's transport; "+
		"set Config.BindAddr and Config.Resolve")
	note(odd && c.Dial == nil && !c.DisableDial && !c.DisableSuccession,
		"the raft address is not host:port, so no probe can tell a crash from a stall, and failover is slower; set Config.Dial")
	note(c.cannotTransfer(), "raft cannot transfer leadership below ProtocolVersion 3, so Drain fails on the leader and Rebalance does nothing; "+
		"raise Raft.ProtocolVersion on every server")
	return found
}

func (c *Config) cannotTransfer() bool { return c.Raft.ProtocolVersion < 3 }

// presetOf clears all that a host can adjust, which leaves only the choice of rule.
func presetOf(c tuning.Config) tuning.Config {
	c.Deviations, c.Arrival, c.MinSamples, c.MaxSamples, c.FixedK = 0, 0, 0, 0, 0
	c.Floor, c.Ceiling, c.MinInterval, c.MaxInterval = 0, 0, 0, 0
	return c
}

func (c *Config) logger() hclog.Logger {
	log := c.Logger
	if log == nil {
		log = c.raftLogger().Named("dynatune")
	}
	for _, label := range c.Labels {
		log = log.With(label.Name, label.Value)
	}
	return log
}

func (c *Config) raftLogger() hclog.Logger {
	if c.Raft.Logger != nil {
		return c.Raft.Logger
	}
	return hclog.New(&hclog.LoggerOptions{Name: "raft", Level: hclog.LevelFromString(c.Raft.LogLevel), Output: c.Raft.LogOutput})
}

func configError(format string, args ...any) error {
	return fmt.Errorf("dynatune: %w: %w", ErrConfig, fmt.Errorf(format, args...))
}
