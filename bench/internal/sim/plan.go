package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// A Plan says how much to simulate. Each method returns one experiment's jobs.
type Plan struct {
	Systems []system.System
	Full    bool
	// Trials, if set, replaces the number of trials or runs.
	Trials int
	// Length, if set, replaces the length of a life.
	Length time.Duration
}

func size[T int | time.Duration](p Plan, quick, full T) T {
	if p.Full {
		return full
	}
	return quick
}

// A place is a cluster's size and geography.
type place struct {
	scenario string
	nodes    int
	rtt      time.Duration
	jitter   time.Duration // in the noise experiment
}

var (
	wan     = place{result.WAN, 5, 100 * ms, 20 * ms}
	lan     = place{result.LAN, 3, ms, 2 * ms}
	regions = place{result.Regions, len(regionRTTs), 0, 20 * ms}
)

func (at place) killed() place {
	at.scenario = result.Killed(at.scenario)
	return at
}

func (at place) job(experiment string) Job {
	return Job{
		Key:  result.Key{Experiment: experiment, Source: result.Simulated, Scenario: at.scenario, Nodes: at.nodes},
		Link: Link{RTT: at.rtt},
	}
}

// With no floor, the paper's rule sends a heartbeat every millisecond on a LAN.
// That takes about this many times as long to simulate, so it gets less.
const lanPaperCost = 10

// spread returns copies of job that run the trials on each system, in batches.
func (p Plan) spread(job Job, systems []system.System, trials, batch int) (jobs []Job) {
	for _, sys := range systems {
		job, trials := job, cmp.Or(p.Trials, trials)
		if sys.Name == system.Paper && job.Link.RTT == lan.rtt {
			if job.Steps == nil {
				trials = (trials + lanPaperCost - 1) / lanPaperCost
			}
			job.Steps = slices.Clone(job.Steps)
			for i := range job.Steps {
				job.Steps[i].Hold /= lanPaperCost
			}
		}
		for first := 0; first < trials; first += batch {
			job.Key.System, job.First, job.Trials = sys.Name, first, min(batch, trials-first)
			jobs = append(jobs, job)
		}
	}
	return jobs
}

func (p Plan) failures(experiment string, at place, systems []system.System, trials int) []Job {
	return p.spread(at.job(experiment), systems, trials, 100)
}

// Failover freezes and kills leaders on equal links.
func (p Plan) Failover() []Job {
	systems := system.SideBySide(p.Systems)
	return slices.Concat(
		p.failures(result.ExpFailover, wan, systems, size(p, 100, 1000)),
		p.failures(result.ExpFailover, lan, systems, size(p, 20, 200)),
		p.failures(result.ExpFailover, wan.killed(), systems, size(p, 10, 100)),
		p.failures(result.ExpFailover, lan.killed(), systems, size(p, 10, 100)),
	)
}

// The paper's rule lives half an hour for each day of the others.
const lifePaperShare = 48

// Life takes each system through the same stalls and failures.
func (p Plan) Life() []Job {
	return p.lives(result.ExpLife, system.Stock, system.Consul, system.Low, system.Paper, system.Default, system.OnConsul, system.Jitter)
}

// LifeWithRestarts adds restarts to the stalls and failures of Life.
func (p Plan) LifeWithRestarts() []Job {
	return p.lives(result.ExpLifeRestarts, system.Stock, system.Consul, system.Default)
}

func (p Plan) lives(experiment string, systems ...string) (jobs []Job) {
	for _, sys := range system.Among(p.Systems, systems...) {
		job := lan.job(experiment)
		job.Key.System, job.Trials, job.Life = sys.Name, 1, cmp.Or(p.Length, size(p, 30*time.Minute, 24*time.Hour))
		if sys.Name == system.Paper {
			job.Life /= lifePaperShare
		}
		for job.First = 0; job.First < cmp.Or(p.Trials, 1); job.First++ {
			jobs = append(jobs, job)
		}
	}
	return jobs
}

// Regions freezes leaders on unequal links.
func (p Plan) Regions() []Job {
	return p.failures(result.ExpRegions, regions, system.SideBySide(p.Systems), size(p, 30, 300))
}

// Shutdown shuts leaders down cleanly.
func (p Plan) Shutdown() []Job {
	systems, trials := system.Among(p.Systems, system.Stock, system.Default, system.Jitter), size(p, 10, 100)
	return slices.Concat(p.failures(result.ExpShutdown, wan, systems, trials), p.failures(result.ExpShutdown, lan, systems, trials))
}

// Noise keeps a healthy leader under jitter and loss, in each place where
// failover is measured. The loss is first independent and then comes in bursts.
func (p Plan) Noise() (jobs []Job) {
	hold := size(p, 30*time.Second, 5*time.Minute)
	for _, at := range []place{wan, lan, regions} {
		job := at.job(result.ExpNoise)
		job.Steps = []Step{
			{Link{RTT: at.rtt, Jitter: at.jitter, Loss: 0.05}, hold},
			{Link{RTT: at.rtt, Jitter: at.jitter, Loss: 0.05, Burst: 4}, hold},
		}
		jobs = append(jobs, p.spread(job, system.SideBySide(p.Systems), size(p, 1, 3), 1)...)
	}
	return jobs
}

// RTT runs the paper's gradual and radical changes of the round trip.
func (p Plan) RTT() []Job {
	systems := system.SideBySide(p.Systems)
	changing := func(scenario string, hold time.Duration, rtts ...time.Duration) Job {
		job := place{scenario: scenario, nodes: 5, rtt: rtts[0]}.job(result.ExpRTT)
		job.Series = true
		for _, rtt := range rtts {
			job.Steps = append(job.Steps, Step{Link{RTT: rtt}, hold})
		}
		return job
	}
	hold := size(p, 20*time.Second, time.Minute)
	rivals := system.Among(systems, system.Stock, system.Default, system.Jitter)
	gradual := changing(result.Gradual, size(p, 5*time.Second, time.Minute), upAndDown(50*ms, 200*ms, 10*ms)...)
	return slices.Concat(
		Plan{}.spread(gradual, systems, 1, 1), // once, whatever Trials is: it is long, and leaves nothing to chance
		p.spread(changing(result.Radical, hold, 50*ms, 500*ms, 50*ms), systems, size(p, 2, 5), 2),
		p.spread(changing(result.RadicalShortLease, hold, 50*ms, 500*ms, 50*ms), rivals, size(p, 2, 10), 2),
	)
}

// Loss runs the paper's rise and fall of the loss rate. Only five nodes get the
// paper's three minutes a step, since the cost grows with the cluster.
func (p Plan) Loss() (jobs []Job) {
	tuned := system.Among(p.Systems, system.Default, system.Jitter, system.FixedK)
	for _, run := range []struct {
		nodes   int
		hold    time.Duration
		systems []system.System
	}{
		{65, size(p, 0, 10*time.Second), tuned},
		{17, size(p, 0, time.Minute), tuned},
		{5, size(p, 10*time.Second, 3*time.Minute), append(system.SideBySide(p.Systems), system.Among(p.Systems, system.FixedK)...)},
	} {
		if run.hold == 0 {
			continue
		}
		job := place{scenario: result.Far, nodes: run.nodes, rtt: 200 * ms}.job(result.ExpLoss)
		job.Series = true
		for _, percent := range upAndDown(0, 30, 5) {
			job.Steps = append(job.Steps, Step{Link{RTT: job.Link.RTT, Loss: float64(percent) / 100}, run.hold})
		}
		jobs = append(jobs, p.spread(job, run.systems, 1, 1)...)
	}
	return jobs
}

func upAndDown[T int | time.Duration](least, most, step T) (values []T) {
	for v := least; v < most; v += step {
		values = append(values, v)
	}
	for v := most; v >= least; v -= step {
		values = append(values, v)
	}
	return values
}
