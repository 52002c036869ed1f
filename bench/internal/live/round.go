package live

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/parallel"
	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// A rival is one of the clusters that run together in a round. Each round has new
// ones: a process keeps its luck for life, so only rounds are independent samples.
type rival struct {
	trial
	cluster *cluster
	reign   reign
}

// rounds returns the trials of each round: stock raft, the plugin, and stock again.
// JitterOnly joins only if asked for by name, since every cluster disturbs the others.
func (p Plan) rounds(at place, count int) [][]trial {
	systems := p.withStock(system.Default, system.Jitter)
	if len(p.Systems) == len(system.All) {
		systems = p.withStock(system.Default)
	}
	if len(systems) == 0 {
		return nil
	}
	systems = append(systems, system.Control)
	return slices.Collect(slices.Chunk(interleave(at, systems, count), len(systems)))
}

// together measures each round once its leaders have led for the given time.
func (p Plan) together(ctx context.Context, rounds [][]trial, steady time.Duration, measure func(context.Context, []rival) (*result.Set, error)) (*result.Set, error) {
	all := new(result.Set)
	for i, trials := range rounds {
		err := p.persist(fmt.Sprintf("round %d of %d", i+1, len(rounds)), func() error {
			return withRivals(ctx, trials, nil, func(ctx context.Context, rivals []rival) error {
				err := parallel.Do(ctx, len(rivals), len(rivals), func(ctx context.Context, i int) (err error) {
					rivals[i].reign, _, err = rivals[i].cluster.settle(ctx, steady)
					return err
				})
				if err != nil {
					return err
				}
				set, err := measure(ctx, rivals)
				for _, r := range rivals {
					if lost := r.cluster.check(ctx, r.reign); lost != nil {
						err = errors.Join(err, fmt.Errorf("%v: %w", r.trial, lost))
					}
				}
				if err == nil {
					all.Add(set)
				}
				return err
			})
		})
		if err != nil {
			return nil, err
		}
		p.Progress(i+1, len(rounds))
	}
	return all, nil
}

// withRivals adds a cluster for each trial to those that run, and calls f on all.
func withRivals(ctx context.Context, trials []trial, running []rival, f func(context.Context, []rival) error) error {
	if len(trials) == 0 {
		return f(ctx, running)
	}
	return trials[0].withCluster(ctx, func(ctx context.Context, c *cluster) error {
		return withRivals(ctx, trials[1:], append(running, rival{trial: trials[0], cluster: c}), f)
	})
}

// A reading is the processor time that a cluster has used, in seconds.
type reading struct {
	at          time.Time
	leader, all float64
}

// cores returns how many cores the cluster has kept busy since an earlier reading.
func (r reading) cores(since reading) (leader, all float64) {
	passed := r.at.Sub(since.at).Seconds()
	return (r.leader - since.leader) / passed, (r.all - since.all) / passed
}

// read takes a reading of each cluster. Every node must have a process of its own.
func read(ctx context.Context, rivals []rival) ([]reading, error) {
	readings := make([]reading, len(rivals))
	for i, r := range rivals {
		for _, n := range r.cluster.nodes {
			used, err := call[time.Duration](ctx, n, "CPU", struct{}{})
			if err != nil {
				return nil, err
			}
			if readings[i].all += used.Seconds(); n == r.reign.leader {
				readings[i].leader = used.Seconds()
			}
		}
		readings[i].at = time.Now()
	}
	return readings, nil
}

// profiled runs f, and profiles the leader and one follower of each cluster if asked to.
func (p Plan) profiled(ctx context.Context, experiment, detail string, rivals []rival, f func() error) (err error) {
	if p.Profiles == "" {
		return f()
	}
	for _, r := range rivals {
		nodes := r.cluster.nodes
		follower := nodes[(slices.Index(nodes, r.reign.leader)+1)%len(nodes)]
		for role, n := range map[string]*node{"leader": r.reign.leader, "follower": follower} {
			path := p.profile(r.key(experiment), fmt.Sprint(detail, "_", role, "_", r.number))
			if _, err := call[struct{}](ctx, n, "StartProfile", path); err != nil {
				return err
			}
			defer func() {
				_, stopped := call[struct{}](ctx, n, "StopProfile", struct{}{})
				err = errors.Join(err, stopped)
			}()
		}
	}
	return f()
}
