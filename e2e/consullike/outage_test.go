//go:build unix

package consullike

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"
)

var outageRounds = flag.Int("outage-rounds", 0, "measure five outages with the plugin, stock raft and etcd, this many `times`")

// groupSize is the number of servers in a measured group.
const groupSize = 3

// A group is the running servers of one system. Servers are numbered from 0.
type group interface {
	// restart starts a server from its data directory.
	restart(server int)
	running(server int) *process
	// ready waits until all servers follow one leader and are prepared for its failure.
	ready() (leader int)
	// putRequest returns the request that creates a key through a server.
	putRequest(server int, key string) request
	// localKeys returns, sorted, the keys with a prefix in the server's own copy.
	localKeys(server int, prefix string) ([]string, error)
}

// A system is a column of the table.
type system struct {
	name  string
	start func(*testing.T, dataDirs) group
}

// dataDirs are where the servers of a group keep their data.
type dataDirs [groupSize]string

func tempDirs(t *testing.T) (dirs dataDirs) {
	for server := range dirs {
		dirs[server] = filepath.Join(t.TempDir(), "data")
	}
	return dirs
}

var (
	withPlugin = system{"Plugin", func(t *testing.T, dirs dataDirs) group { return startSample(t, dirs, true) }}
	stockRaft  = system{"Stock raft", func(t *testing.T, dirs dataDirs) group { return startSample(t, dirs, false) }}
)

// An outage is a row of the table. Its cause harms a group, brings every server back,
// and returns the time without a committed write.
type outage struct {
	name  string
	cause func(g group, leader int, w *writer) time.Duration
}

// The hang comes last, since the plugin waits longer for a leader once one has hung and returned.
var outages = []outage{
	{"No fault, for one second", leaveAlone},
	{"The leader is killed", crashLeader},
	{"All restart at once", restartAll},
	{"Rolling restart", restartInTurn},
	{"The leader hangs", hangLeader},
}

// leaveAlone shows the gaps that the writer's pace and the machine's own stalls cause.
func leaveAlone(_ group, _ int, w *writer) time.Duration {
	began := time.Now()
	time.Sleep(time.Second)
	return w.longestGapSince(began)
}

func crashLeader(g group, leader int, w *writer) time.Duration {
	began := time.Now()
	g.running(leader).Kill()
	gap := w.longestGapSince(began)
	g.restart(leader)
	return gap
}

func hangLeader(g group, leader int, w *writer) time.Duration {
	began := time.Now()
	g.running(leader).freeze()
	gap := w.longestGapSince(began)
	g.running(leader).thaw()
	return gap
}

func restartAll(g group, _ int, w *writer) time.Duration {
	for server := range groupSize {
		g.running(server).signal(syscall.SIGKILL)
	}
	for server := range groupSize {
		g.running(server).wait()
	}
	began := time.Now()
	for server := range groupSize {
		g.restart(server)
	}
	return w.longestGapSince(began)
}

func restartInTurn(g group, _ int, w *writer) time.Duration {
	began := time.Now()
	for server := range groupSize {
		g.running(server).signal(syscall.SIGTERM)
		g.running(server).wait()
		g.restart(server)
		awaitRejoin(g, server, w)
	}
	return w.longestGapSince(began)
}

// awaitRejoin waits until the server's own copy holds a write that was sent after the call.
// Unlike group.ready, that means the same for every system.
func awaitRejoin(g group, server int, w *writer) {
	key := w.awaitWrite().key
	eventually(w.t, fmt.Sprintf("server %d to hold %s", server, key), func() bool {
		keys, _ := g.localKeys(server, key) // It fails until the server listens.
		return slices.Contains(keys, key)
	})
}

// suffer lets writes flow for at least calm, causes the outage, and returns its length.
func (o outage) suffer(g group, w *writer, calm time.Duration) time.Duration {
	time.Sleep(calm)
	g.ready()
	w.awaitWrite()
	time.Sleep(rand.N(100 * time.Millisecond)) // Any point between two heartbeats.
	length := o.cause(g, g.ready(), w)
	w.t.Logf("%s: %v", o.name, length.Round(100*time.Microsecond))
	return length
}

// sufferOutages puts one group through every outage, and returns their lengths in order.
func sufferOutages(t *testing.T, g group, p pace, calm time.Duration) (lengths []time.Duration) {
	g.ready()
	w := startWriter(t, g, p)
	for _, o := range outages {
		lengths = append(lengths, o.suffer(g, w, calm))
	}
	wantNoLoss(t, g, w)
	return lengths
}

// wantNoLoss stops the writer, and looks for every acknowledged write on every server.
func wantNoLoss(t *testing.T, g group, w *writer) {
	w.awaitWrite()
	acked := w.finish()
	for server := range groupSize {
		eventually(t, fmt.Sprintf("server %d to hold all %d acknowledged writes", server, len(acked)), func() bool {
			stored, err := g.localKeys(server, writerPrefix)
			return err == nil && !slices.ContainsFunc(acked, func(a ack) bool {
				_, found := slices.BinarySearch(stored, a.key)
				return !found
			})
		})
	}
}

func TestNoOutageLosesAWrite(t *testing.T) {
	t.Parallel()
	sufferOutages(t, withPlugin.start(t, tempDirs(t)), gentlePace, 0)
}

// TestOutagesCompared measures how long each outage stops writes, for each system. Its
// times depend on the machine, so it only prints them.
func TestOutagesCompared(t *testing.T) {
	if *outageRounds <= 0 {
		t.Skip("a measurement: ask for it with -outage-rounds N -v")
	}
	// This outlasts the lease that a restarted voter must assume it has granted, so that
	// no outage lengthens the next.
	const calm = 2500 * time.Millisecond
	systems, note := []system{withPlugin, stockRaft}, "etcd is left out: there is no program etcd on the PATH.\n"
	if program, err := exec.LookPath("etcd"); err == nil {
		systems, note = append(systems, etcdSystem(t, program)), ""
	}
	_, noVolumes := mountVolume(t)
	if noVolumes != nil {
		note += fmt.Sprintf("The stalled disk is left out, since no file system can be mounted: %v\n", noVolumes)
	}
	table := outageTable{}
	for round := range *outageRounds {
		for turn := range systems {
			s := systems[(round+turn)%len(systems)]
			name := fmt.Sprintf("round %d, %s", round+1, s.name)
			t.Run(name, func(t *testing.T) {
				for i, length := range sufferOutages(t, s.start(t, tempDirs(t)), measuringPace, calm) {
					table.add(s, outages[i].name, length)
				}
			})
			if noVolumes == nil {
				t.Run(name+", disk", func(t *testing.T) { table.add(s, diskOutage, sufferDiskStall(t, s, calm)) })
			}
		}
	}
	// The log would indent the table.
	fmt.Printf("\n%s\n%s", table.markdown(systems), note)
}
