package soak

import (
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

var length = flag.Duration("soak", 0, "how long to soak; 0 skips the test")

const roleVariable = "SOAK_ROLE"

func TestMain(m *testing.M) {
	demo.Init()
	switch os.Getenv(roleVariable) {
	case "busy":
		for spins := new(atomic.Uint64); ; {
			spins.Add(1)
		}
	case "node":
		log.Fatal(runNode(os.Args[1], os.Args[2], os.Args[3:]))
	}
	m.Run()
}

// A line is what a node prints each second.
type line struct {
	armed                    bool
	term, writes, suspicions uint64
	et                       time.Duration // 0 on the leader
}

const lineFormat = "armed %t term %d writes %d suspicions %d et %d\n"

func lines(p *demo.Process) (all []line) {
	for text := range strings.Lines(p.Output()) {
		var l line
		if _, err := fmt.Sscanf(text, lineFormat, &l.armed, &l.term, &l.writes, &l.suspicions, &l.et); err == nil {
			all = append(all, l)
		}
	}
	return all
}

func latest(p *demo.Process) (l line) {
	if all := lines(p); len(all) > 0 {
		l = all[len(all)-1]
	}
	return l
}

func TestSoak(t *testing.T) {
	if *length == 0 {
		t.Skip("pass -soak 10m to run it")
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	group, err := demo.NewGroup("soak")
	must(err)
	defer group.Close()
	addrs, nodes := make([]string, 3), make([]*demo.Process, 3)
	for i := range addrs {
		addrs[i], err = demo.FreeAddr()
		must(err)
	}
	for i, addr := range addrs {
		nodes[i], err = group.Start(addr, []string{roleVariable + "=node"}, append([]string{filepath.Join(group.Dir(), fmt.Sprint(i)), addr}, addrs...)...)
		must(err)
	}
	for deadline := time.Now().Add(time.Minute); slices.ContainsFunc(nodes, func(p *demo.Process) bool { return !latest(p).armed }); time.Sleep(time.Second) {
		if time.Now().After(deadline) {
			t.Fatalf("not armed in a minute: %s", nodes[0].Output())
		}
	}

	// The load comes on after tuning, when Et is at its floor.
	term := latest(nodes[0]).term
	for range 4 {
		_, err := group.Start("busy", []string{roleVariable + "=busy"})
		must(err)
	}
	time.Sleep(*length)

	var writes uint64
	for _, p := range nodes {
		must(p.Err())
		var ets []time.Duration
		for _, l := range lines(p) {
			if l.armed && l.et > 0 {
				ets = append(ets, l.et.Round(time.Millisecond))
			}
		}
		l := latest(p)
		if writes += l.writes; l.term != term {
			t.Errorf("%s went from term %d to %d", p.Name(), term, l.term)
		}
		if slices.Sort(ets); len(ets) > 0 {
			t.Logf("%s: %d suspicions; Et from %v to %v, median %v", p.Name(), l.suspicions, ets[0], ets[len(ets)-1], ets[len(ets)/2])
		}
	}
	if t.Logf("%d writes in %v", writes, *length); writes < uint64(length.Seconds()) {
		t.Error("the cluster hardly wrote")
	}
}

func runNode(dir, addr string, addrs []string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = raft.ServerID(addr), hclog.NewNullLogger()
	store, err := raftboltdb.NewBoltStore(filepath.Join(dir, "raft.db"))
	if err != nil {
		return err
	}
	tcp, err := raft.NewTCPTransportWithLogger(addr, nil, 3, 10*time.Second, conf.Logger)
	if err != nil {
		return err
	}
	trans, err := dynatune.NewTransport(tcp, dynatune.Config{Raft: conf, Keys: [][]byte{[]byte("a key for the soak test")}})
	if err != nil {
		return err
	}
	r, err := raft.NewRaft(conf, &raft.MockFSM{}, store, store, raft.NewInmemSnapshotStore(), trans)
	if err != nil {
		return err
	}
	if _, err := dynatune.Watch(r, trans); err != nil {
		return err
	}
	var members raft.Configuration
	for _, peer := range addrs {
		members.Servers = append(members.Servers, raft.Server{ID: raft.ServerID(peer), Address: raft.ServerAddress(peer)})
	}
	if err := r.BootstrapCluster(members).Error(); err != nil {
		return err
	}

	var writes atomic.Uint64
	for range 4 {
		go func() {
			for range time.Tick(10 * time.Millisecond) {
				if r.State() == raft.Leader && r.Apply(make([]byte, 64), time.Second).Error() == nil {
					writes.Add(1)
				}
			}
		}()
	}
	for {
		time.Sleep(time.Second)
		s := trans.Status()
		var et time.Duration
		if i := slices.IndexFunc(s.Peers, func(p dynatune.PeerStatus) bool { return p.ID == s.Leader }); i >= 0 {
			et = s.Peers[i].Timeout
		}
		fmt.Printf(lineFormat, s.Armed, s.Term, writes.Load(), s.Counters.Suspicions, et)
	}
}
