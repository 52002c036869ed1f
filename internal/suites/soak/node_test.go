package soak

import (
	"encoding/json"
	"log"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const roleVariable = "SOAK_ROLE"

func TestMain(m *testing.M) {
	demo.Init()
	switch os.Getenv(roleVariable) {
	case "busy":
		for spins := new(atomic.Uint64); ; {
			spins.Add(1)
		}
	case "node":
		var s settings
		if err := json.Unmarshal([]byte(os.Args[1]), &s); err != nil {
			log.Fatal(err)
		}
		log.Fatal(runNode(s, os.Args[2], os.Args[3], os.Args[4:]))
	}
	m.Run()
}

// settings are the same for all nodes. Zero time-outs are the defaults.
type settings struct {
	Stock        bool
	Lease, Floor time.Duration
	ReportEvery  time.Duration
}

// A report is a line that a node prints. Counts are its own, since it started.
type report struct {
	Leads, Ready             bool
	Term, Writes, Suspicions uint64
	Et                       time.Duration // 0 on the leader
}

func runNode(s settings, file, addr string, addrs []string) error {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = raft.ServerID(addr), hclog.NewNullLogger()
	if s.Lease > 0 {
		timeout := max(s.Lease, conf.HeartbeatTimeout)
		conf.LeaderLeaseTimeout, conf.HeartbeatTimeout, conf.ElectionTimeout = s.Lease, timeout, timeout
	}
	r, trans, err := start(s, conf, file)
	if err != nil {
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
	for out := json.NewEncoder(os.Stdout); ; {
		time.Sleep(s.ReportEvery)
		_, leader := r.LeaderWithID()
		line := report{Leads: r.State() == raft.Leader, Ready: leader != "", Term: r.CurrentTerm(), Writes: writes.Load()}
		if trans != nil {
			status := trans.Status()
			line.Ready, line.Suspicions = status.Armed, status.Counters.Suspicions
			if i := slices.IndexFunc(status.Peers, func(p dynatune.PeerStatus) bool { return p.ID == leader }); i >= 0 {
				line.Et = status.Peers[i].Timeout
			}
		}
		if err := out.Encode(line); err != nil {
			return err
		}
	}
}

// start returns no Transport for stock raft.
func start(s settings, conf *raft.Config, file string) (*raft.Raft, *dynatune.Transport, error) {
	store, err := raftboltdb.NewBoltStore(file)
	if err != nil {
		return nil, nil, err
	}
	tcp, err := raft.NewTCPTransportWithLogger(string(conf.LocalID), nil, 3, 10*time.Second, conf.Logger)
	if err != nil {
		return nil, nil, err
	}
	newRaft := func(trans raft.Transport) (*raft.Raft, error) {
		return raft.NewRaft(conf, &raft.MockFSM{}, store, store, raft.NewInmemSnapshotStore(), trans)
	}
	if s.Stock {
		r, err := newRaft(tcp)
		return r, nil, err
	}
	trans, err := dynatune.NewTransport(tcp, dynatune.Config{
		Raft: conf, Keys: [][]byte{[]byte("a key for the soak test")}, Tuning: tuning.Config{Floor: s.Floor},
	})
	if err != nil {
		return nil, nil, err
	}
	r, err := newRaft(trans)
	if err != nil {
		return nil, nil, err
	}
	_, err = dynatune.Watch(r, trans)
	return r, trans, err
}
