package report

import (
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

const (
	mapRowHeight vg.Length = 21
	// mapLane is how far apart the systems lie within a row, so that equal figures hide nothing.
	mapLane vg.Length = 5
	// The axis is fixed, so that two maps can be compared. It leaves room for a label at each end.
	mapLeastMs, mapMostMs = 0.2, 120_000
)

var mapTicks = plot.ConstantTicks{
	{Value: 1, Label: "1 ms"}, {Value: 10, Label: "10 ms"}, {Value: 100, Label: "100 ms"},
	{Value: 1000, Label: "1 s"}, {Value: 10_000, Label: "10 s"}, {Value: 60_000, Label: "1 min"},
}

func (f figures) mapChart() *chart {
	names := f.mappedOutages()
	c := &chart{title: "Time from the moment at which a quorum could work to the next commit (simulated)", width: 620}
	if len(names) == 0 {
		return c
	}
	c.height = vg.Length(len(names)+2) * mapRowHeight
	p := newPanel("", "Dot: mean. Line: to the "+f.tailName()+". Ring: not over in 1 min.", "")
	var rows plot.ConstantTicks
	for i, name := range names {
		y := float64(len(names) - i)
		rows = append(rows, plot.Tick{Value: y, Label: name})
		if i%2 == 0 {
			p.Add(mapBand(y))
		}
		for lane, sys := range mapSystems {
			if r := f.recoveries(name, sys.name); len(r) > 0 {
				p.Add(mapMark{trials: r, system: sys.name, y: y, shift: vg.Length(1-lane) * mapLane})
			}
		}
	}
	for _, sys := range mapSystems {
		c.legend = append(c.legend, legendEntry{sys.label, mapLine(sys.name), mapDot(sys.name)})
	}
	p.X.Scale, p.X.Tick.Marker, p.X.Min, p.X.Max = logScale{}, mapTicks, mapLeastMs, mapMostMs
	p.Y.Tick.Marker, p.Y.Min, p.Y.Max = rows, 0.4, float64(len(names))+0.6
	p.X.Tick.Label.Font, p.X.Label.TextStyle.Font = sans(10).Font, sans(9).Font
	p.Y.Tick.Label.Font, p.Y.Tick.Length, p.Y.Width = sans(10.5).Font, 0, 0
	c.addRow(p)
	return c
}

func mapLine(sys string) draw.LineStyle { return draw.LineStyle{Color: colours[sys], Width: 1.25} }

func mapDot(sys string) draw.GlyphStyle {
	dot := draw.GlyphStyle{Color: colours[sys], Radius: 2.75, Shape: draw.CircleGlyph{}}
	if sys == system.Default {
		dot.Radius = 3.75
	}
	return dot
}

// A mapBand shades the row at this height, to lead the eye from its name to its marks.
type mapBand float64

// Plot implements [plot.Plotter].
func (y mapBand) Plot(c draw.Canvas, p *plot.Plot) {
	_, toY := p.Transforms(&c)
	c.Min.Y, c.Max.Y = toY(float64(y)-0.5), toY(float64(y)+0.5)
	c.SetColor(color.NRGBA{A: 0x0c})
	c.Fill(c.Path())
}

// A mapMark draws one system's trials in one row of the map.
type mapMark struct {
	trials recoveries
	system string
	y      float64
	shift  vg.Length
}

// Plot implements [plot.Plotter].
func (m mapMark) Plot(c draw.Canvas, p *plot.Plot) {
	toX, toY := p.Transforms(&c)
	// A logarithmic axis has no zero, and a sole voter commits in no time.
	mean, tail, y := toX(max(m.trials.mean(), 1)), toX(max(m.trials.p99(), 1)), toY(m.y)+m.shift
	c.StrokeLine2(mapLine(m.system), mean, y, tail, y)
	dot := mapDot(m.system)
	c.DrawGlyph(dot, vg.Point{X: mean, Y: y})
	if m.trials.gaveUp() {
		c.DrawGlyph(draw.GlyphStyle{Color: color.White, Radius: dot.Radius - 1, Shape: dot.Shape}, vg.Point{X: mean, Y: y})
	}
	if m.system == system.Default {
		label := sans(9)
		label.Color, label.XAlign, label.YAlign = dot.Color, text.XRight, text.YCenter
		c.FillText(label, vg.Point{X: mean - 2*dot.Radius - 1, Y: y + 1}, above(m.trials.gaveUp(), duration(m.trials.mean())))
	}
}

func duration(ms float64) string {
	if ms < 999.5 {
		return fixed(ms, 0) + " ms"
	}
	return figure(ms/1000) + " s"
}
