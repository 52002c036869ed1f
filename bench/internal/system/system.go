// Package system defines the systems that are compared, and one view of a node
// of any of them, so that simulated and real runs measure with the same code.
package system

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// The systems' names, as flags and CSV files spell them.
const (
	Stock      = "stock"
	Consul     = "consul"
	Low        = "low"
	Watcher    = "watcher"
	Paper      = "paper"
	Default    = "default"
	OnConsul   = "default-consul"
	Jitter     = "jitter"
	FixedK     = "fixed-k"
	PaxosFixed = "paxos-fixed"
	PaxosTuned = "paxos-tuned"
)

// A System is a protocol with its settings.
type System struct {
	Name, Label string
	// Scale multiplies raft's three default time-outs.
	Scale float64
	// Layer says that it runs the heartbeat layer, with the rule Tuning.
	Layer  bool
	Tuning tuning.Config
	// NoSuccession leaves elections to raft's timers.
	NoSuccession bool
	// Paxos selects the Multi-Paxos example instead of raft.
	Paxos bool
}

// All lists the systems in the order of the tables.
var All = []System{
	{Name: Stock, Label: "Stock raft", Scale: 1},
	{Name: Consul, Label: "Stock × 5 (Consul)", Scale: 5},
	{Name: Low, Label: "Stock ÷ 10 (Raft-Low)", Scale: 0.1},
	{Name: Watcher, Label: "Watcher alone", Scale: 1, Layer: true, NoSuccession: true},
	{Name: Paper, Label: "Paper rule", Scale: 1, Layer: true, Tuning: tuning.Paper()},
	{Name: Default, Label: "Default", Scale: 1, Layer: true},
	{Name: OnConsul, Label: "Default × 5 (Consul)", Scale: 5, Layer: true},
	{Name: Jitter, Label: "JitterOnly", Scale: 1, Layer: true, Tuning: tuning.JitterOnly()},
	{Name: FixedK, Label: "K fixed at 10", Scale: 1, Layer: true, Tuning: tuning.Config{FixedK: 10}},
	{Name: PaxosFixed, Label: "Multi-Paxos, fixed", Scale: 1, Layer: true, Tuning: tuning.Fixed(), Paxos: true},
	{Name: PaxosTuned, Label: "Multi-Paxos, tuned", Scale: 1, Layer: true, Paxos: true},
}

// Control is stock raft under another name. Its ratio to stock shows a comparison's noise.
var Control = System{Name: "stock-again", Label: "Stock again", Scale: 1}

// Names returns the names of all systems.
func Names() []string {
	names := make([]string, len(All))
	for i, s := range All {
		names[i] = s.Name
	}
	return names
}

// Named returns the system of that name.
func Named(name string) (System, error) {
	if name == Control.Name {
		return Control, nil
	}
	if i := slices.Index(Names(), name); i >= 0 {
		return All[i], nil
	}
	return System{}, fmt.Errorf("no system is called %q; choose from %s", name, strings.Join(Names(), ", "))
}

// Among returns those of the systems that have one of the names.
func Among(systems []System, names ...string) []System {
	return slices.DeleteFunc(slices.Clone(systems), func(s System) bool { return !slices.Contains(names, s.Name) })
}

// SideBySide returns the systems without fixed K, which is only a baseline for the cost of
// heartbeats, and without the plugin on Consul's time-outs, which differs only in a long life.
func SideBySide(systems []System) []System {
	return slices.DeleteFunc(slices.Clone(systems), func(s System) bool { return s.Name == FixedK || s.Name == OnConsul })
}

// ConfigureRaft applies the system's time-outs to raft's default configuration.
func (s System) ConfigureRaft(conf *raft.Config) {
	for _, d := range []*time.Duration{&conf.HeartbeatTimeout, &conf.ElectionTimeout, &conf.LeaderLeaseTimeout} {
		*d = time.Duration(float64(*d) * s.Scale)
	}
}

// ConfigurePlugin applies the system's settings to the plugin's.
func (s System) ConfigurePlugin(cfg *dynatune.Config) {
	cfg.Tuning, cfg.DisableSuccession = s.Tuning, s.NoSuccession
}

// Patience is how long to wait for a leader before concluding that none will come.
func (s System) Patience() time.Duration {
	return time.Duration(float64(30*time.Second) * s.Scale)
}

const (
	// Warmup is how long a leader has led before it is measured: enough to fill
	// the default rule's window of samples.
	Warmup = 4 * time.Second
	// Dither times Scale bounds a random further wait before it is failed.
	Dither = 400 * time.Millisecond
)

// Tunes reports whether the system's time-out follows the network.
func (s System) Tunes() bool { return s.Layer && s.Name != PaxosFixed }
