package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/example/demokit/netem"
)

const (
	// Each of the two clusters repeats no fault for longer than softLimit, and gives
	// up at hardLimit. So the demo ends within a minute whatever happens.
	softLimit = 7 * time.Second
	hardLimit = 28 * time.Second
	// A cluster that is kept up may take longer to form, as on the worst link it does.
	serveLimit = 2 * time.Minute

	// Above this, raft's default lease of 500 ms is too tight for any leader.
	maxRTT  = 300 * time.Millisecond
	maxLoss = 0.3
)

type demoConfig struct {
	nodes, freezes int
	link           netem.Link
	serve          bool
}

func parseDemoFlags(args []string) (c demoConfig, err error) {
	flags := flag.NewFlagSet("demo", flag.ContinueOnError)
	flags.IntVar(&c.nodes, "nodes", 3, "`number` of agents, from 3 to 9")
	flags.IntVar(&c.freezes, "freezes", 3, "`number` of times to freeze each cluster's leader, if the minute allows")
	flags.DurationVar(&c.link.RTT, "rtt", 0, "round-trip time to add between agents, up to 300ms")
	flags.Func("loss", "`share` of packets to lose between agents, as 0.05 or 5%, up to 30%", func(text string) error {
		digits, percent := strings.CutSuffix(text, "%")
		loss, err := strconv.ParseFloat(digits, 64)
		if percent {
			loss /= 100
		}
		if c.link.Loss = loss; err != nil || !(loss >= 0 && loss <= maxLoss) {
			return errors.New("want 0 to 0.3, or 0% to 30%")
		}
		return nil
	})
	flags.BoolVar(&c.serve, "serve", false, "keep the plugin's cluster up afterwards, and print its page's URL")
	switch err := parseFlags(flags, args); {
	case err != nil:
		return c, err
	case c.nodes < 3 || c.nodes > 9:
		return c, fmt.Errorf("-nodes is %d and must be from 3 to 9", c.nodes)
	case c.link.RTT < 0 || c.link.RTT > maxRTT:
		return c, fmt.Errorf("-rtt is %v and must be from 0 to %v", c.link.RTT, maxRTT)
	case c.freezes < 0 || c.freezes == 0 && !c.serve:
		return c, errors.New("-freezes must be at least 1, or 0 with -serve")
	}
	return c, c.checkLink()
}

// checkLink refuses a delay and a loss that are each allowed, but together too much for
// stock raft. The plugin alone keeps its leader, since its heartbeats do not take TCP.
func (c demoConfig) checkLink() error {
	if mean, lease := c.link.MeanStreamRTT(), raft.DefaultConfig().LeaderLeaseTimeout; c.freezes > 0 && mean > lease {
		return fmt.Errorf("with -rtt %v and -loss %.3g%%, a round trip over TCP takes %s on average, so stock raft cannot keep its lease of %s; "+
			"lower one of them, or run the plugin alone with -serve -freezes 0", c.link.RTT, 100*c.link.Loss, millis(mean), millis(lease))
	}
	return nil
}

func runDemo(args []string) error {
	conf, err := parseDemoFlags(args)
	if err != nil {
		return err
	}
	if conf.freezes > 0 {
		if err := demo.CanFreeze(); err != nil {
			return fmt.Errorf("%w, or run the demo with -serve -freezes 0", err)
		}
	}
	ctx, stop := demo.SignalContext()
	defer stop()
	switch err := compare(ctx, conf); {
	case errors.Is(err, context.Canceled):
		return errors.New("interrupted")
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%w; the demo gives each cluster %v, and %v for -serve, so try a lower -nodes, -rtt or -loss", err, hardLimit, serveLimit)
	default:
		return err
	}
}

func compare(ctx context.Context, conf demoConfig) error {
	fmt.Printf("%d agent processes on loopback", conf.nodes)
	if conf.link != (netem.Link{}) {
		fmt.Printf(", with %v of RTT and %.3g%% loss added", conf.link.RTT, 100*conf.link.Loss)
	}
	fmt.Println(".")
	if conf.freezes == 0 {
		return withCluster(conf, true, func(c *cluster) error { return c.serve(ctx) })
	}
	fmt.Printf("A client writes through a follower while the leader is frozen (SIGSTOP), killed (SIGKILL) or paused for %s.\n", millis(pauseLength))
	fmt.Println("Then all agents are killed and restarted at once.")
	if conf.link != (netem.Link{}) {
		fmt.Println("The plugin's probes get no added delay or loss, so it notices a kill up to one RTT sooner than on a real network.")
	}

	var stock results
	if err := withCluster(conf, false, func(c *cluster) (err error) {
		fmt.Println("\nStock hashicorp/raft")
		stock, err = c.measure(ctx, conf.freezes)
		return err
	}); err != nil {
		return err
	}
	return withCluster(conf, true, func(c *cluster) error {
		fmt.Println("\nWith dynatune")
		tuned, err := c.measure(ctx, conf.freezes)
		if err != nil {
			return err
		}
		if err := report(os.Stdout, stock, tuned); err != nil || !conf.serve {
			return err
		}
		return c.serve(ctx)
	})
}

func withCluster(conf demoConfig, dynatune bool, use func(*cluster) error) (err error) {
	c, err := startCluster(conf, dynatune)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	return use(c)
}

// results are one cluster's trials. There is at least one freeze.
type results struct{ freezes, kills, pauses, restarts []trial }

func (c *cluster) measure(ctx context.Context, times int) (r results, err error) {
	ctx, cancel := context.WithTimeout(ctx, hardLimit)
	defer cancel()
	// Pauses follow freezes: once the plugin has seen one, it waits longer for a frozen
	// process. The restart comes last, since it wipes all that the plugin has learned.
	for _, act := range []struct {
		trials *[]trial
		harm   fault
		times  int
	}{
		{&r.freezes, c.freeze, times},
		{&r.kills, c.kill, min(times, maxKills)},
		{&r.pauses, c.pause, pauses},
		{&r.restarts, c.restartAll, restarts},
	} {
		if *act.trials, err = c.repeat(ctx, act.harm, act.times); err != nil {
			break
		}
	}
	if errors.Is(err, context.DeadlineExceeded) && len(r.freezes) > 0 {
		fmt.Printf("  out of time, and not counted: %v\n", err)
		return r, nil
	}
	return r, err
}

// repeat returns the trials that were finished, with an error too.
func (c *cluster) repeat(ctx context.Context, harm fault, times int) (trials []trial, err error) {
	for start := time.Now(); len(trials) < times && time.Since(start) < softLimit; {
		t, err := c.try(ctx, harm)
		if err != nil {
			return trials, err
		}
		fmt.Printf("  %v\n", t)
		trials = append(trials, t)
	}
	return trials, nil
}

// serve keeps the cluster up until Ctrl-C.
func (c *cluster) serve(ctx context.Context) error {
	patience, cancel := context.WithTimeout(ctx, serveLimit)
	defer cancel()
	if _, _, err := c.settle(patience); err != nil {
		return err
	}
	first := c.agents[0]
	for { // On a lossy link, one write can outlast the agent's patience.
		_, err := first.call(patience, http.MethodPut, "/v1/kv/greeting", "hello")
		if err == nil {
			break
		}
		if stop := sleep(patience, writePause); stop != nil {
			return errors.Join(err, stop)
		}
	}
	fmt.Printf("\nThe page is at http://%s/ui/\n\n", first.httpAddr)
	for _, a := range c.agents {
		fmt.Printf("  %s  http://%s  PID %d\n", a.Name(), a.httpAddr, a.PID())
	}
	fmt.Printf("\nRead a key:     curl 'http://%s/v1/kv/greeting?raw'\n", first.httpAddr)
	if demo.CanFreeze() == nil {
		fmt.Println("Freeze a node:  kill -STOP PID; sleep 5; kill -CONT PID")
		fmt.Println("Pause a node:   kill -STOP PID; sleep 0.2; kill -CONT PID")
	}
	fmt.Println("Ctrl-C stops the agents and removes their data.")
	<-ctx.Done()
	return nil
}
