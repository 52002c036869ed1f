package dynatune_test

import (
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/event"
)

// startWith starts a group of one on loopback, with the given settings.
func startWith(cfg dynatune.Config) (*raft.Raft, *dynatune.Transport) {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger, cfg.Raft = "n1", hclog.NewNullLogger(), conf
	tcp, err := raft.NewTCPTransportWithLogger(exampleAddr(), nil, 3, 10*time.Second, conf.Logger)
	if err != nil {
		log.Fatal(err)
	}
	trans, err := dynatune.NewTransport(tcp, cfg)
	if err != nil {
		log.Fatal(err)
	}
	store := raft.NewInmemStore()
	r, err := raft.NewRaft(conf, &raft.MockFSM{}, store, store, raft.NewInmemSnapshotStore(), trans)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := dynatune.Watch(r, trans); err != nil {
		log.Fatal(err)
	}
	r.BootstrapCluster(raft.Configuration{Servers: []raft.Server{{ID: conf.LocalID, Address: trans.LocalAddr()}}})
	return r, trans
}

func ExampleConfig_onEvent() {
	elections := make(chan dynatune.Event, 1)
	r, _ := startWith(dynatune.Config{
		Logger: hclog.New(&hclog.LoggerOptions{Name: "failover", Level: hclog.Warn}),
		OnEvent: func(e dynatune.Event) {
			if e.Kind == event.LeaderElected { // most hosts would just log e, which is a sentence
				elections <- e
			}
		},
	})
	defer func() { _ = r.Shutdown().Error() }()

	e := <-elections
	fmt.Println(e.Leader, "leads; the cause is", e.Cause)
	// Output: n1 leads; the cause is start
}

func ExampleTransport_ForgetStalls() {
	// No stall that this server learns of will add more than 200 ms to a failover.
	r, trans := startWith(dynatune.Config{MaxAllowance: 200 * time.Millisecond})
	defer func() { _ = r.Shutdown().Error() }()

	// Once the cause of the stalls is gone, one call on any server serves the whole group.
	trans.ForgetStalls()
	fmt.Println(trans.Status().Allowances.Freeze)
	// Output: 0s
}

// gauges keeps the last value of each gauge, whatever its labels.
type gauges map[string]float32

func (g gauges) SetGauge(key []string, value float32, _ []dynatune.Label) {
	g[strings.Join(key, ".")] = value
}
func (gauges) IncrCounter([]string, float32, []dynatune.Label) {}

func ExampleTransport_CollectMetrics() {
	r, trans := startWith(dynatune.Config{})
	defer func() { _ = r.Shutdown().Error() }()

	scrape := gauges{}
	trans.CollectMetrics(scrape)
	value, found := scrape["raft.dynatune.backstop"]
	fmt.Println(value, found)
	// Output: 0 true
}
