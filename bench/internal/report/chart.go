package report

import (
	"bytes"
	"cmp"
	"image/color"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/raftdynatune/raft-dynatune/bench/internal/system"
)

// The colours are Okabe and Ito's, which colour-blind readers can tell apart.
var (
	ink   = color.Gray{0x22}
	faint = color.Gray{0xe6}
	muted = color.Gray{0x99}

	colours = map[string]color.Color{
		system.Stock:      ink,
		system.Consul:     muted,
		system.Low:        color.RGBA{0xcc, 0x79, 0xa7, 0xff},
		system.Watcher:    color.RGBA{0xe6, 0x9f, 0x00, 0xff},
		system.Paper:      color.RGBA{0xd5, 0x5e, 0x00, 0xff},
		system.Default:    color.RGBA{0x00, 0x72, 0xb2, 0xff},
		system.Jitter:     color.RGBA{0x00, 0x9e, 0x73, 0xff},
		system.FixedK:     color.RGBA{0xcc, 0x79, 0xa7, 0xff},
		system.PaxosFixed: muted,
		system.PaxosTuned: color.RGBA{0x56, 0xb4, 0xe9, 0xff},
	}

	dashed = []vg.Length{5, 3}
	dotted = []vg.Length{1.5, 2.5}
)

func styleOf(sys system.System) draw.LineStyle {
	style := draw.LineStyle{Color: colours[sys.Name], Width: 1.5}
	if sys.Paxos {
		style.Dashes = dashed
	}
	if sys.Name == system.Default {
		style.Width = 2.25
	}
	return style
}

func sans(size font.Length) text.Style {
	return text.Style{Color: ink, Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}, Handler: plot.DefaultTextHandler}
}

// A chart is rows of panels under one title, with one legend.
type chart struct {
	title         string
	width, height vg.Length // of a panel
	rows          [][]*plot.Plot
	legend        []legendEntry
}

type legendEntry struct {
	label string
	style draw.LineStyle
	glyph draw.GlyphStyle // drawn on the swatch, if it has a shape
}

func (e legendEntry) rank() int {
	if i := slices.IndexFunc(system.All, func(s system.System) bool { return s.Label == e.label }); i >= 0 {
		return i
	}
	return len(system.All)
}

func newPanel(title, x, y string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.Title.TextStyle.Font, p.Title.Padding = sans(11).Font, 4
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font, axis.Label.Padding = sans(10).Font, sans(9).Font, 3
		axis.Color, axis.Tick.Color, axis.Padding, axis.Tick.Length = muted, muted, 3, 4
		axis.Tick.Marker = plot.TickerFunc(roundTicks)
	}
	p.Add(&plotter.Grid{Vertical: draw.LineStyle{Color: faint, Width: 0.5}, Horizontal: draw.LineStyle{Color: faint, Width: 0.5}})
	return p
}

// line draws the points, and lists the label in the legend unless it is empty.
// It reports whether there was anything to draw.
func (c *chart) line(p *plot.Plot, label string, style draw.LineStyle, points plotter.XYs) bool {
	if len(points) == 0 {
		return false
	}
	p.Add(&plotter.Line{XYs: points, LineStyle: style})
	if label != "" && !slices.ContainsFunc(c.legend, func(e legendEntry) bool { return e.label == label }) {
		c.legend = append(c.legend, legendEntry{label: label, style: style})
	}
	return true
}

// addRow adds those of the panels that have data.
func (c *chart) addRow(panels ...*plot.Plot) {
	if panels = slices.DeleteFunc(panels, isEmpty); len(panels) > 0 {
		c.rows = append(c.rows, panels)
	}
}

func isEmpty(p *plot.Plot) bool { return p.X.Min > p.X.Max }

// logScale is [plot.LogScale] but for one value. Gonum reserves room for an
// axis's label at the mean of its limits, which on that scale is near the end,
// and would squeeze the panel to fit it there.
type logScale struct{}

func (logScale) Normalize(least, most, x float64) float64 {
	if x == 0.5*(most+least) {
		return 0.5
	}
	return plot.LogScale{}.Normalize(least, most, x)
}

// logarithmic rescales an axis whose data has been added, and is all positive.
func logarithmic(axis *plot.Axis) {
	axis.Scale, axis.Tick.Marker = logScale{}, plot.TickerFunc(logTicks)
	axis.Min, axis.Max = axis.Min/1.2, axis.Max*1.2
}

// tickAt labels a value on an axis that ends at most, in thousands if that is far.
func tickAt(v, most float64) plot.Tick {
	if v >= 1000 && most >= 5000 {
		return plot.Tick{Value: v, Label: strconv.FormatFloat(v/1000, 'g', 6, 32) + "k"}
	}
	return plot.Tick{Value: v, Label: strconv.FormatFloat(v, 'g', 6, 32)}
}

// roundTicks marks multiples of 1, 2 or 5 times a power of ten.
func roundTicks(least, most float64) (ticks []plot.Tick) {
	step := math.Pow(10, math.Floor(math.Log10((most-least)/7)))
	for _, factor := range []float64{2, 2.5, 2} {
		if (most-least)/step > 7 {
			step *= factor
		}
	}
	for n := math.Ceil(least / step); n*step <= most+step/1e6; n++ {
		ticks = append(ticks, tickAt(n*step, most))
	}
	return ticks
}

func logTicks(least, most float64) (ticks []plot.Tick) {
	factors := []float64{1, 2, 5}
	if most/least > 1000 {
		factors = []float64{1}
	}
	for power := math.Floor(math.Log10(least)); power <= math.Log10(most); power++ {
		for _, factor := range factors {
			if v := factor * math.Pow(10, power); v >= least && v <= most {
				ticks = append(ticks, tickAt(v, most))
			}
		}
	}
	if len(ticks) < 2 {
		return roundTicks(least, most)
	}
	return ticks
}

const (
	margin, titleHeight, lineHeight vg.Length = 12, 26, 15
	swatch, entryWidth              vg.Length = 22, 146
)

// svg draws the chart on white, so that it can be read on a dark page too.
func (c *chart) svg() ([]byte, error) {
	columns := len(c.rows[0])
	for _, row := range c.rows {
		columns = max(columns, len(row))
	}
	title := sans(13)
	width := max(vg.Length(columns)*c.width, title.Width(c.title))
	perLine := max(int(width/entryWidth), 1)
	legendHeight := vg.Length((len(c.legend)+perLine-1)/perLine)*lineHeight + margin
	canvas := vgsvg.New(width+2*margin, vg.Length(len(c.rows))*c.height+titleHeight+legendHeight+2*margin)
	page := draw.New(canvas)
	page.SetColor(color.White)
	page.Fill(page.Path())
	page = draw.Crop(page, margin, -margin, margin, -margin)

	title.YAlign = text.YTop
	page.FillText(title, vg.Point{X: page.Min.X, Y: page.Max.Y}, c.title)
	tiles, area := draw.Tiles{Rows: len(c.rows), Cols: columns, PadX: 16, PadY: 14}, draw.Crop(page, 0, 0, legendHeight, -titleHeight)
	for i, row := range c.rows {
		for j, panel := range row {
			panel.Draw(tiles.At(area, j, i))
		}
	}
	// The systems come in the order of the tables, and anything else last.
	slices.SortStableFunc(c.legend, func(a, b legendEntry) int { return cmp.Compare(a.rank(), b.rank()) })
	label := sans(10)
	label.YAlign = text.YCenter
	for i, entry := range c.legend {
		x := page.Min.X + vg.Length(i%perLine)*entryWidth
		y := page.Min.Y + legendHeight - margin - (vg.Length(i/perLine)+0.5)*lineHeight
		page.StrokeLine2(entry.style, x, y, x+swatch, y)
		page.DrawGlyph(entry.glyph, vg.Point{X: x + entry.glyph.Radius, Y: y})
		page.FillText(label, vg.Point{X: x + swatch + 5, Y: y + 1}, entry.label)
	}

	var buf bytes.Buffer
	_, err := canvas.WriteTo(&buf)
	// Few readers have Liberation Sans, and Arial has the same widths.
	return bytes.ReplaceAll(buf.Bytes(), []byte("font-family:Liberation Sans"), []byte("font-family:Liberation Sans,Arial,sans-serif")), err
}
