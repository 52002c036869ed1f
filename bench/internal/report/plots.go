package report

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"

	"github.com/raftdynatune/raft-dynatune/bench/internal/result"
	"github.com/raftdynatune/raft-dynatune/bench/internal/stats"
	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

const phasesPlot = "failover-phases.svg"

// savePlots writes each plot that has data, but for those to skip.
func (r Report) savePlots(dir string, skip ...string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	f := r.figures
	for name, c := range map[string]*chart{
		"failover.svg": f.failoverChart(), phasesPlot: f.phasesChart(), "failover-real.svg": f.realChart(),
		"rtt.svg": f.rttChart(), "loss.svg": f.lossChart(), "throughput.svg": f.loadChart(), "outages.svg": f.mapChart(),
	} {
		if len(c.rows) == 0 || slices.Contains(skip, name) {
			continue
		}
		svg, err := c.svg()
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := os.WriteFile(filepath.Join(dir, name), svg, 0o644); err != nil {
			return err
		}
	}
	return nil
}

// paperOutageMs is the paper's mean time to a new leader for etcd with Dynatune.
const paperOutageMs = 777

// cdf returns the cumulative distribution in percent, in at most 200 steps.
func cdf(times []float64) (points plotter.XYs) {
	n := min(len(times), 200)
	for i := range n {
		// A logarithmic axis has no zero.
		x := max(stats.Quantile(times, float64(i+1)/float64(n)), 0.1)
		points = append(points, plotter.XY{X: x, Y: 100 * float64(i) / float64(n)}, plotter.XY{X: x, Y: 100 * float64(i+1) / float64(n)})
	}
	return points
}

func (f figures) cdfPanel(c *chart, title, experiment, scenario string, of func(result.Failover) float64) *plot.Plot {
	p := newPanel(title, "Time since the failure (ms)", "Trials (%)")
	for _, sys := range system.All {
		c.line(p, sys.Label, styleOf(sys), cdf(f.failures(experiment, scenario, sys.Name).times(of)))
	}
	logarithmic(&p.X)
	return p
}

func (f figures) failoverChart() *chart {
	c := &chart{title: "Time to a new leader: 5 nodes, RTT 100 ms (simulated)", width: 600, height: 250}
	p := f.cdfPanel(c, "", result.ExpFailover, result.WAN, elected)
	if !isEmpty(p) {
		c.line(p, "The paper's etcd, mean", draw.LineStyle{Color: ink, Width: 1, Dashes: dotted}, plotter.XYs{{X: paperOutageMs}, {X: paperOutageMs, Y: 100}})
	}
	c.addRow(p)
	return c
}

func (f figures) phasesChart() *chart {
	c := &chart{title: "The three phases of a failover (simulated)", width: 260, height: 175}
	for _, at := range [][2]string{{result.ExpFailover, result.WAN}, {result.ExpFailover, result.LAN}, {result.ExpRegions, result.Regions}} {
		name := placeNames[at[1]]
		row := []*plot.Plot{
			f.cdfPanel(c, name+": detection", at[0], at[1], detected),
			f.cdfPanel(c, name+": new leader", at[0], at[1], elected),
			f.cdfPanel(c, name+": first write", at[0], at[1], committed),
		}
		for _, p := range row {
			p.X.Min, p.X.Max = row[0].X.Min, row[2].X.Max
		}
		c.addRow(row...)
	}
	return c
}

func (f figures) realChart() *chart {
	c := &chart{title: "Time to a new leader: real processes (thick) and simulation (thin)", width: 380, height: 230}
	var row []*plot.Plot
	for _, scenario := range []string{result.WAN, result.LAN} {
		p := newPanel(placeNames[scenario], "Time since the failure (ms)", "Trials (%)")
		for _, sys := range system.All {
			style := styleOf(sys)
			if style.Width = 2; c.line(p, sys.Label, style, cdf(f.failures(result.ExpRealFailover, scenario, sys.Name).learned(false).times(elected))) {
				style.Width = 0.6
				c.line(p, "", style, cdf(f.failures(result.ExpFailover, scenario, sys.Name).times(elected)))
			}
		}
		logarithmic(&p.X)
		row = append(row, p)
	}
	c.addRow(row...)
	return c
}

// series returns one figure over time, averaged down to at most the given
// number of points. Time is in units of the given number of seconds.
func series(samples []result.Sample, points int, unit float64, of func(result.Sample) float64) (xys plotter.XYs) {
	for chunk := range slices.Chunk(samples, len(samples)/points+1) {
		xys = append(xys, plotter.XY{X: chunk[len(chunk)-1].AtS / unit, Y: stats.Mean(result.Column(chunk, of))})
	}
	return xys
}

func (f figures) samples(experiment, scenario string, nodes int, sys string) []result.Sample {
	return result.Select(f.Samples, result.Key{Experiment: experiment, Scenario: scenario, Nodes: nodes, System: sys})
}

func (f figures) rttChart() *chart {
	c := &chart{title: "Following a change of RTT: 5 nodes, first run (simulated)", width: 380, height: 190}
	var ets, outages []*plot.Plot
	for _, change := range []struct{ scenario, title string }{{result.Gradual, "Gradual"}, {result.Radical, "Radical"}} {
		et, outage := newPanel(change.title+": time-out", "Time (s)", "Et (ms)"), newPanel(change.title+": time without a leader", "Time (s)", "Share of the time (%)")
		for _, sys := range system.Among(system.All, system.Stock, system.Low, system.Watcher, system.Paper, system.Default, system.Jitter) {
			samples := f.samples(result.ExpRTT, change.scenario, 0, sys.Name)
			if isEmpty(et) {
				c.line(et, "RTT", draw.LineStyle{Color: faint, Width: 7}, series(samples, 400, 1, func(s result.Sample) float64 { return s.RTTMs }))
			}
			c.line(et, sys.Label, styleOf(sys), series(samples, 400, 1, func(s result.Sample) float64 { return s.EtMs }))
			c.line(outage, "", styleOf(sys), series(samples, 200, 1, func(s result.Sample) float64 { return 100 * s.Leaderless }))
		}
		logarithmic(&et.Y)
		outage.Y.Min, outage.Y.Max, et.X.Min, outage.X.Min = 0, 100, 0, 0
		ets, outages = append(ets, et), append(outages, outage)
	}
	c.addRow(ets...)
	c.addRow(outages...)
	return c
}

func (f figures) lossChart() *chart {
	c := &chart{title: "Loss from 0 to 30% and back, RTT 200 ms (simulated)", width: 260, height: 160}
	var losses, intervals, rates []*plot.Plot
	for _, nodes := range clusterSizes {
		loss := newPanel(fmt.Sprint(nodes, " nodes"), "", "Loss (%)")
		h, rate := newPanel("", "", "h (ms)"), newPanel("", "Time (min)", "Leader's UDP traffic (kB/s)")
		for _, sys := range system.Among(system.All, system.Paper, system.Default, system.Jitter, system.FixedK) {
			samples := f.samples(result.ExpLoss, "", nodes, sys.Name)
			if isEmpty(loss) {
				c.line(loss, "", draw.LineStyle{Color: muted, Width: 1.5}, series(samples, 400, 60, func(s result.Sample) float64 { return 100 * s.Loss }))
			}
			c.line(h, sys.Label, styleOf(sys), series(samples, 120, 60, func(s result.Sample) float64 { return s.HMs }))
			c.line(rate, "", styleOf(sys), series(samples, 120, 60, func(s result.Sample) float64 { return s.UDPRate / 1000 }))
		}
		logarithmic(&h.Y)
		rate.Y.Min, loss.X.Min, h.X.Min, rate.X.Min = 0, 0, 0, 0
		losses, intervals, rates = append(losses, loss), append(intervals, h), append(rates, rate)
	}
	c.addRow(losses...)
	c.addRow(intervals...)
	c.addRow(rates...)
	return c
}

func (f figures) loadChart() *chart {
	c := &chart{title: "Throughput against latency, 5 nodes, as clients are added (real processes)", width: 380, height: 200}
	for _, network := range loadNetworks {
		var row []*plot.Plot
		for _, op := range operations {
			p := newPanel(strings.ToUpper(op.label[:1])+op.label[1:]+", "+network.label, "Requests a second", "Median latency (ms)")
			for _, sys := range system.All {
				l := f.loads(network.name, sys.Name, op.name)
				var points plotter.XYs
				for _, clients := range l.clientCounts() {
					// A stretch in which no request was answered has no latency.
					if y := l.withClients(clients).median(latency); y > 0 {
						points = append(points, plotter.XY{X: l.withClients(clients).median(perSecond), Y: y})
					}
				}
				if c.line(p, sys.Label, styleOf(sys), points) {
					p.Add(&plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: colours[sys.Name], Radius: 2.5, Shape: draw.CircleGlyph{}}})
				}
			}
			if !isEmpty(p) {
				logarithmic(&p.Y)
				p.X.Min, p.X.Max = 0, p.X.Max*1.05
			}
			row = append(row, p)
		}
		c.addRow(row...)
	}
	return c
}
