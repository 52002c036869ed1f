package compared

// A figure is something that is measured on both sides. Less is better.
type figure string

const (
	stuck       figure = "stuck"                                                 // 1 or 0
	behind      figure = "a member never catches up"                             // 1 or 0
	staleFlag   figure = "a former leader's flag is still set at a later commit" // 1 or 0
	outage      figure = "seconds without a commit"
	elections   figure = "elections"
	connections figure = "peak connections of a host"
	dials       figure = "dials a voter"
)

// bar returns the most that is not clearly worse than a value of stock's.
func (f figure) bar(stock float64) float64 {
	switch f {
	case outage:
		return 1.1*stock + 0.5
	case elections:
		return stock + 1
	case connections:
		return 3 * stock
	case dials:
		return 3*stock + 10
	}
	return stock
}

type verdict int

const (
	noWorse verdict = iota
	suspect
	worse
)

// rounds says after how many runs a side the rule looks, and how unlikely by luck the
// difference must be by then for more runs to be worth their cost.
var rounds = []struct {
	runs int
	luck float64
}{{1, 0.51}, {4, 0.25}, {10, 0.05}, {20, 0.005}, {40, 0}}

// beyondLuck leaves room for the tens of thousands of comparisons in a long run.
const beyondLuck = 1e-5

// stuckRuns is enough to tell the plugin's fault from a rare one of a stock node beside it.
const stuckRuns = 5

// judge compares the runs of both sides at the end of a round.
func judge(f figure, round int, plugin, stock []float64) verdict {
	luck := luck(f, plugin, stock)
	// Being stuck is so bad that it is followed up however rare, if stock never is.
	aloneStuck := f == stuck && len(stock) > 0 && above(plugin, 0) > 0 && above(stock, 0) == 0
	last := round == len(rounds)-1
	switch {
	case luck < beyondLuck, aloneStuck && last && above(plugin, 0) >= stuckRuns:
		return worse
	case luck < rounds[round].luck, aloneStuck:
		return suspect
	}
	return noWorse
}

// luck returns how likely two equal sides are to differ as much. For each value of
// stock's it counts the stock runs above that value and the plugin's runs above its
// bar, and applies Fisher's exact test. Taking the best of these finds a plugin that is
// always somewhat worse, and also one that is far worse in only some runs.
func luck(f figure, plugin, stock []float64) float64 {
	least := 1.0
	for _, value := range stock {
		least = min(least, fisher(above(plugin, f.bar(value)), len(plugin), above(stock, value), len(stock)))
	}
	return least
}

func above(values []float64, limit float64) (count int) {
	for _, v := range values {
		if v > limit {
			count++
		}
	}
	return count
}

// fisher returns the chance that a or more of a+b bad runs fall among the first m of m+n.
func fisher(a, m, b, n int) (chance float64) {
	for i := a; i <= min(m, a+b); i++ {
		chance += choose(m, i) * choose(n, a+b-i) / choose(m+n, a+b)
	}
	return chance
}

func choose(n, k int) float64 {
	ways := 1.0
	for i := range k {
		ways = ways * float64(n-i) / float64(i+1)
	}
	return ways
}
