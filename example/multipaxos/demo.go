package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

const (
	maxRTT = 300 * time.Millisecond
	// trialLimit bounds one freeze, with the settling before it.
	trialLimit = 30 * time.Second
	// A leader that is back within a second is taken for a slow one, and the
	// next gets more time. The demo is about dead leaders.
	minFreeze = 1500 * time.Millisecond
)

type demoConfig struct {
	nodes, freezes int
	rtt            time.Duration
	tuning         rule
}

func parseDemo(args []string, out io.Writer) (demoConfig, error) {
	c, flags := demoConfig{tuning: "default"}, flag.NewFlagSet("demo", flag.ContinueOnError)
	flags.IntVar(&c.nodes, "nodes", 5, "`number` of replicas, from 3 to 9")
	flags.IntVar(&c.freezes, "freezes", 3, "`number` of times to freeze each cluster's leader")
	flags.DurationVar(&c.rtt, "rtt", 100*time.Millisecond, "round-trip time to add between replicas, up to 300ms")
	flags.Var(&c.tuning, "tuning", "`rule` to set against the fixed baseline: default or paper")
	switch err := parse(flags, args, out); {
	case err != nil:
		return c, err
	case c.nodes < 3 || c.nodes > 9:
		return c, fmt.Errorf("-nodes is %d; use 3 to 9", c.nodes)
	case c.freezes < 1:
		return c, fmt.Errorf("-freezes is %d; use 1 or more", c.freezes)
	case c.rtt < 0 || c.rtt > maxRTT:
		return c, fmt.Errorf("-rtt is %v; use 0 to %v", c.rtt, maxRTT)
	case c.tuning == "fixed":
		return c, errors.New("the fixed baseline always runs; set -tuning to default or paper")
	}
	return c, demo.CanFreeze()
}

func runDemo(ctx context.Context, args []string, out io.Writer) error {
	conf, err := parseDemo(args, out)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%d Multi-Paxos replicas as processes on loopback, with %v of RTT added.\n", conf.nodes, conf.rtt)
	fmt.Fprintln(out, "The leader is frozen with SIGSTOP, and a client at once writes through a follower.")
	var results [2][]trial
	for i, tuning := range []rule{"fixed", conf.tuning} {
		fmt.Fprintf(out, "\n-tuning %s\n", tuning)
		if results[i], err = measure(ctx, conf, tuning, out); ctx.Err() != nil {
			return errors.New("interrupted")
		} else if err != nil {
			return err
		}
	}
	return report(out, results[0], results[1])
}

// A trial is one freeze of the leader. Its times count from the freeze.
type trial struct {
	frozen, successor int
	// detection ends at the first suspicion, outage when a successor has finished
	// its Prepare round, and write when the client has its answer.
	detection, outage, write time.Duration
	// timeout and interval are a follower's Et and h before the freeze.
	timeout, interval time.Duration
}

func measure(ctx context.Context, conf demoConfig, tuning rule, out io.Writer) (trials []trial, err error) {
	c, err := startCluster(conf.nodes, conf.rtt, tuning)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	for len(trials) < conf.freezes {
		ctx, cancel := context.WithTimeout(ctx, trialLimit)
		t, err := c.freezeLeader(ctx, strconv.Itoa(len(trials)))
		for errors.Is(err, errUnsettled) {
			fmt.Fprintf(out, "  not counted: %v\n", err)
			t, err = c.freezeLeader(ctx, strconv.Itoa(len(trials)))
		}
		cancel()
		if err != nil {
			return nil, err
		}
		fmt.Fprintf(out, "  froze replica %d: suspected after %s, replica %d led after %s, write answered after %s\n",
			t.frozen, millis(t.detection), t.successor, millis(t.outage), millis(t.write))
		trials = append(trials, t)
	}
	return trials, nil
}

var errUnsettled = errors.New("the view was already changing when the leader was frozen")

// freezeLeader runs one trial. The frozen replica must afterwards catch up, and
// read what was written without it.
func (c *cluster) freezeLeader(ctx context.Context, value string) (trial, error) {
	before, err := c.settle(ctx)
	if err != nil {
		return trial{}, err
	}
	t := trial{frozen: before[0].Leader}
	leader, follower := c.replicas[t.frozen], (t.frozen+len(c.replicas)-1)%len(c.replicas)
	t.timeout, t.interval = before[follower].Timeout, before[follower].Interval
	began := time.Now()
	if err := leader.Freeze(); err != nil {
		return t, err
	}
	if _, err := c.replicas[follower].call(ctx, http.MethodPut, "/kv/trial", value); err != nil {
		return t, err
	}
	t.write = time.Since(began)
	if err := c.timeEvents(ctx, &t, began); err != nil {
		return t, err
	}
	if err := errors.Join(wait(ctx, minFreeze-time.Since(began)), leader.Thaw()); err != nil {
		return t, err
	}
	switch got, err := leader.call(ctx, http.MethodGet, "/kv/trial", ""); {
	case err != nil:
		return t, err
	case got != value:
		return t, fmt.Errorf("replica %d reads %q after %q was written", t.frozen, got, value)
	case t.detection == 0 || t.outage == 0:
		return t, errUnsettled
	}
	return t, nil
}

// timeEvents finds the first suspicion and election after began. All replicas
// read the same clock.
func (c *cluster) timeEvents(ctx context.Context, t *trial, began time.Time) error {
	first := func(soFar *time.Duration, at *time.Time) bool {
		if at == nil || !at.After(began) || *soFar != 0 && *soFar < at.Sub(began) {
			return false
		}
		*soFar = at.Sub(began)
		return true
	}
	for id, r := range c.replicas {
		if id == t.frozen {
			continue
		}
		s, err := r.status(ctx)
		if err != nil {
			return err
		}
		first(&t.detection, s.Suspected)
		if first(&t.outage, s.Elected) {
			t.successor = id
		}
	}
	return nil
}

func report(out io.Writer, fixed, tuned []trial) error {
	table := tabwriter.NewWriter(out, 0, 0, 4, ' ', 0)
	fmt.Fprint(table, "\nmedian\tfixed\ttuned\tchange\n")
	row := func(name string, field func(trial) time.Duration) {
		before, after := middle(fixed, field), middle(tuned, field)
		fmt.Fprintf(table, "%s\t%s\t%s\t%+.0f%%\n", name, millis(before), millis(after), 100*(float64(after)/float64(before)-1))
	}
	row("detection", func(t trial) time.Duration { return t.detection })
	row("outage, until a leader", func(t trial) time.Duration { return t.outage })
	row("until the write is answered", func(t trial) time.Duration { return t.write })
	row("time-out Et", func(t trial) time.Duration { return t.timeout })
	row("heartbeat interval h", func(t trial) time.Duration { return t.interval })
	return table.Flush()
}

func middle(trials []trial, field func(trial) time.Duration) time.Duration {
	values := make([]time.Duration, len(trials))
	for i, t := range trials {
		values[i] = field(t)
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

func millis(d time.Duration) string {
	return fmt.Sprintf("%d ms", d.Round(time.Millisecond).Milliseconds())
}
