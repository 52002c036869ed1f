package sim

import (
	"time"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// A Step holds the network in one state for a whole number of seconds.
type Step struct {
	Link
	Hold time.Duration
}

const (
	// Leadership is looked at in each tick, and Et and h at every paceTicks.
	tick      = 10 * ms
	paceTicks = 25
)

// A recorder watches a cluster whose leader never fails.
type recorder struct {
	*cluster
	began   time.Time
	term    uint64
	traffic []traffic // of each host, at the last second
	samples []result.Sample
}

type traffic struct{ udp, tcp uint64 }

// follow takes the cluster through the steps.
func (c *cluster) follow(steps []Step) ([]result.Step, []result.Sample) {
	// A system that finds no steady leader is measured as it is.
	c.settle(system.Warmup)
	r := &recorder{cluster: c, began: time.Now(), traffic: make([]traffic, len(c.hosts))}
	_, r.term = c.leader()
	r.busiest()
	rows := make([]result.Step, len(steps))
	for i, step := range steps {
		c.setLink(step.Link)
		rows[i] = r.hold(step)
		rows[i].Index = i
	}
	return rows, r.samples
}

func (r *recorder) hold(step Step) result.Step {
	row := result.Step{
		RTTMs: stats.Millis(step.RTT), JitterMs: stats.Millis(step.Jitter), Loss: step.Loss, Burst: step.Burst,
		Seconds: step.Hold.Seconds(),
	}
	var ets, hs []float64
	for range step.Hold / time.Second {
		sample := result.Sample{RTTMs: row.RTTMs, Loss: row.Loss}
		for i := range int(time.Second / tick) {
			time.Sleep(tick)
			leader, term := r.leader()
			if term > r.term {
				row.Elections++
				r.term = term
			}
			if leader < 0 {
				sample.Leaderless += tick.Seconds()
			}
			if (i+1)%paceTicks == 0 {
				pace := r.pace(leader)
				sample.EtMs, sample.HMs = stats.Millis(pace.Et), stats.Millis(pace.H)
				ets, hs = append(ets, sample.EtMs), append(hs, sample.HMs)
			}
		}
		moved := r.busiest()
		sample.AtS, sample.UDPRate = time.Since(r.began).Seconds(), float64(moved.udp)
		r.samples = append(r.samples, sample)
		row.LeaderlessS += sample.Leaderless
		row.UDPRate += float64(moved.udp) / row.Seconds
		row.TCPRate += float64(moved.tcp) / row.Seconds
	}
	row.FinalEtMs, row.MeanHMs = ets[len(ets)-1], stats.Mean(hs)
	if i := stats.Settled(ets, 0.2); i > 0 {
		row.SettleS = (time.Duration(i+1) * paceTicks * tick).Seconds()
	}
	return row
}

// busiest returns the traffic since the last call of the host that had most,
// which is the leader's whenever there is one.
func (r *recorder) busiest() (most traffic) {
	for i, host := range r.hosts {
		t := host.Traffic()
		total := traffic{t.DatagramBytesSent + t.DatagramBytesReceived, t.StreamBytesSent + t.StreamBytesReceived}
		if moved := (traffic{total.udp - r.traffic[i].udp, total.tcp - r.traffic[i].tcp}); moved.udp+moved.tcp > most.udp+most.tcp {
			most = moved
		}
		r.traffic[i] = total
	}
	return most
}
