package live

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

const (
	// burstLength is short, so that the machine's speed changes little between rivals.
	burstLength = 100 * ms
	// manyClients keep the processor busy, and still get an answer every few milliseconds.
	manyClients = 64
	// largeValue is the size of a large write. A few clients fill the processor with those,
	// and more would stretch a burst far beyond its length.
	largeValue, fewClients = 512 << 10, 4
	// passes is how many bursts of each kind a cluster has in a round.
	passes = 12
)

// Overhead compares throughput and processor time with stock raft's, in short turns.
func (p Plan) Overhead(ctx context.Context) (*result.Set, error) {
	return p.together(ctx, p.rounds(loopback, p.count(16, 80)), 2*time.Second, func(ctx context.Context, rivals []rival) (*result.Set, error) {
		set := new(result.Set)
		// Reads go first, since the log that writes leave slows the collector.
		for _, w := range []Window{
			{Length: burstLength, Op: result.Read, Clients: manyClients},
			{Length: burstLength, Op: result.Write, Clients: manyClients},
			{Length: burstLength, Op: result.LargeWrite, Clients: fewClients},
		} {
			err := p.profiled(ctx, result.ExpRealOverhead, w.Op, rivals, func() error {
				rows, err := takeTurns(ctx, rivals, w, turns(len(rivals), 1+passes))
				if err == nil {
					// The first pass opens connections and grows the heap.
					set.Bursts = append(set.Bursts, rows[len(rivals):]...)
				}
				return err
			})
			if err != nil {
				return nil, err
			}
		}
		return set, nil
	})
}

// turns returns the order of the bursts. The passes rotate and then run backwards,
// so that no rival has a better place or always follows the same other.
func turns(rivals, passes int) (order []int) {
	for pass := range passes {
		for i := range rivals {
			if pass/rivals%2 == 1 {
				i = rivals - 1 - i
			}
			order = append(order, (pass+i)%rivals)
		}
	}
	return order
}

// takeTurns loads one cluster at a time. The others cannot be frozen meanwhile, since
// the plugin would learn from that, so each burst records what they took.
func takeTurns(ctx context.Context, rivals []rival, w Window, order []int) (rows []result.Burst, _ error) {
	before, err := read(ctx, rivals)
	if err != nil {
		return nil, err
	}
	for _, i := range order {
		row, err := call[result.Burst](ctx, rivals[i].reign.leader, "Burst", w)
		if err != nil {
			return nil, err
		}
		after, err := read(ctx, rivals)
		if err != nil {
			return nil, err
		}
		row.Key, row.Round = rivals[i].key(result.ExpRealOverhead), rivals[i].number
		row.CPUSeconds, row.Bystanders = after[i].all-before[i].all, bystanders(before, after, i)/float64(runtime.GOMAXPROCS(0))
		rows, before = append(rows, row), after
	}
	return rows, nil
}

// bystanders returns how many cores all clusters but the busy one took.
func bystanders(before, after []reading, busy int) (cores float64) {
	for i := range after {
		if _, all := after[i].cores(before[i]); i != busy {
			cores += all
		}
	}
	return cores
}

// Idle measures idle clusters of three and five, all systems in the same seconds.
func (p Plan) Idle(ctx context.Context) (*result.Set, error) {
	count := p.count(5, 20)
	rounds := slices.Concat(p.rounds(place{scenario: result.Loopback, nodes: 3}, count), p.rounds(loopback, count))
	return p.together(ctx, rounds, system.Warmup, func(ctx context.Context, rivals []rival) (*result.Set, error) {
		set := new(result.Set)
		return set, p.profiled(ctx, result.ExpRealIdle, "idle", rivals, func() error {
			before, err := read(ctx, rivals)
			if err = errors.Join(err, sleep(ctx, 2*time.Second)); err != nil {
				return err
			}
			after, err := read(ctx, rivals)
			for i := range after {
				leader, all := after[i].cores(before[i])
				set.Idles = append(set.Idles, result.Idle{
					Key: rivals[i].key(result.ExpRealIdle), Round: rivals[i].number, LeaderPercent: 100 * leader, ClusterPercent: 100 * all,
				})
			}
			return err
		})
	})
}
