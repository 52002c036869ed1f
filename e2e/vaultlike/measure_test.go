//go:build unix

package vaultlike

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

var trials = flag.Int("trials", 0, "measure what the client sees, with this many trials for each fault and variant")

var (
	finishedPatch = variant{"Finished patch × 5", finished, 5}
	variants      = []variant{{"Stock × 5", stock, 5}, {"Stock × 1", stock, 1}, {"Four-line patch × 5", wrapped, 5}, finishedPatch}
)

// warmUp is how long the client works before a fault.
const warmUp = 2500 * time.Millisecond

type fault struct {
	name  string
	cause func(c *cluster, cl *client, leader raft.ServerID)
}

const hang = "The leader hangs"

var faults = []fault{
	{hang, func(c *cluster, _ *client, leader raft.ServerID) { c.freeze(leader) }},
	{"The leader is killed", func(c *cluster, _ *client, leader raft.ServerID) { c.procs[leader].Kill() }},
	{"Rolling restart", restartAll},
	{"No fault, for one second", func(*cluster, *client, raft.ServerID) { time.Sleep(time.Second) }},
}

// restartAll takes the leader last. The client keeps to a standby that is not being restarted.
func restartAll(c *cluster, cl *client, leader raft.ServerID) {
	for _, id := range append(except(leader), leader) {
		cl.moveTo(except(leader, id)[0])
		c.restart(id)
	}
}

func (f fault) trial(t *testing.T, v variant) time.Duration {
	c := startCluster(t, v)
	_, standbys := c.ready()
	cl := c.startClient(standbys[0])
	time.Sleep(warmUp)
	// A busy machine may have caused an election meanwhile.
	leader, standbys := c.ready()
	cl.moveTo(standbys[0])
	return cl.longestWait(func() { f.cause(c, cl, leader) })
}

func TestClientsWaitCompared(t *testing.T) {
	if *trials == 0 {
		t.Skip("needs -trials")
	}
	header := []string{"Longest time without an answer: median (max)"}
	for _, v := range variants {
		header = append(header, v.Name)
	}
	table := [][]string{header, append([]string{"---"}, slices.Repeat([]string{"---:"}, len(variants))...)}
	for _, f := range faults {
		row := make([]string, len(header))
		row[0], table = f.name, append(table, row)
		for i, v := range variants {
			t.Run(f.name+", "+v.Name, func(t *testing.T) {
				// Groups that mostly wait for time-outs can share the machine. Busy ones would disturb each other.
				if v.Patch == stock || v.Patch == wrapped && f.name == hang {
					t.Parallel()
				}
				row[1+i] = measure(t, f, v)
			})
		}
	}
	t.Cleanup(func() { // It runs after the parallel subtests.
		for _, row := range table {
			fmt.Printf("| %s |\n", strings.Join(row, " | "))
		}
	})
}

// measure returns one cell of the table.
func measure(t *testing.T, f fault, v variant) string {
	var waits []time.Duration
	for i := range *trials {
		t.Run(fmt.Sprint(i), func(t *testing.T) { waits = append(waits, f.trial(t, v).Round(time.Millisecond)) })
	}
	if len(waits) < *trials {
		return "failed"
	}
	slices.Sort(waits)
	t.Log(waits)
	return fmt.Sprintf("%d ms (%d)", waits[len(waits)/2].Milliseconds(), waits[len(waits)-1].Milliseconds())
}
