package compared

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A topic is one figure over one span of a schedule.
type topic struct {
	span   string
	figure figure
}

func (t topic) String() string { return t.span + ": " + string(t.figure) }

// A reading is one run's value for a topic, and how much of it the docs allow the plugin.
type reading struct {
	topic
	value   float64
	allowed map[allowance]float64
	// overlaps marks a span that lies within another, and so adds nothing to a total.
	overlaps bool
}

func (r reading) net() float64 {
	for _, amount := range r.allowed {
		r.value -= amount
	}
	return max(0, r.value)
}

func (r reading) gross() float64 { return r.value }

// reading reports false if the run did not get as far as the topic.
func (r run) reading(t topic) (reading, bool) {
	if i := slices.IndexFunc(r.readings, func(each reading) bool { return each.topic == t }); i >= 0 {
		return r.readings[i], true
	}
	return reading{}, false
}

func values(runs []run, t topic, of func(reading) float64) (list []float64) {
	for _, r := range runs {
		if found, ok := r.reading(t); ok {
			list = append(list, of(found))
		}
	}
	slices.Sort(list)
	return list
}

// A comparison is the runs of one schedule, and the topics in which the plugin is worse.
type comparison struct {
	plugin, stock []run
	worse         []topic
}

// compare runs both sides until the plugin is found worse, or no topic is suspect.
func compare(perform func(stock bool, trial int) run) (c comparison) {
	for round, r := range rounds {
		for trial := len(c.plugin); trial < r.runs; trial++ {
			c.plugin, c.stock = append(c.plugin, perform(false, trial)), append(c.stock, perform(true, trial))
		}
		goOn := false
		for _, t := range c.topics() {
			switch judge(t.figure, round, values(c.plugin, t, reading.net), values(c.stock, t, reading.gross)) {
			case worse:
				c.worse = append(c.worse, t)
			case suspect:
				goOn = true
			}
		}
		if len(c.worse) > 0 || !goOn {
			break
		}
	}
	return c
}

func (c comparison) topics() (list []topic) {
	for _, r := range c.plugin {
		for _, each := range r.readings {
			if !slices.Contains(list, each.topic) {
				list = append(list, each.topic)
			}
		}
	}
	return list
}

// excused returns the allowances without which the first runs would have been suspect.
func (c comparison) excused() map[allowance]bool {
	used := make(map[allowance]bool)
	for _, ours := range c.plugin[0].readings {
		theirs, ok := c.stock[0].reading(ours.topic)
		if bar := ours.figure.bar(theirs.value); ok && ours.gross() > bar && ours.net() <= bar {
			for a, amount := range ours.allowed {
				used[a] = used[a] || amount > 0
			}
		}
	}
	maps.DeleteFunc(used, func(_ allowance, was bool) bool { return !was })
	return used
}

// describe gives both sides' figures for a topic.
func (c comparison) describe(t topic) string {
	list := func(runs []run, of func(reading) float64) string {
		return strings.Trim(fmt.Sprintf("%.4g", values(runs, t, of)), "[]")
	}
	text := fmt.Sprintf("%v\n  stock:  %s\n  plugin: %s", t, list(c.stock, reading.gross), list(c.plugin, reading.gross))
	if worst, _ := worstRun(c.plugin, t).reading(t); len(worst.allowed) > 0 {
		text += fmt.Sprintf("\n  of which allowed: %v", worst.allowed)
	}
	return text
}

func worstRun(runs []run, t topic) run {
	return slices.MaxFunc(runs, func(a, b run) int {
		x, _ := a.reading(t)
		y, _ := b.reading(t)
		return cmp.Compare(x.net(), y.net())
	})
}
