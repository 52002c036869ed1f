package chaos

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// searchLimit is far more than a schedule's history needs.
const searchLimit = time.Minute

var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		o := input.(op)
		return o.how == "write" || o.value == state, o.value
	},
}

func linearizable(t *testing.T, ops []op) bool {
	t.Helper()
	var operations []porcupine.Operation
	for _, o := range narrow(ops) {
		if o.done < o.call {
			return false // its value was read before it began
		}
		operations = append(operations, porcupine.Operation{Input: o, Call: o.call, Return: o.done})
	}
	verdict := porcupine.CheckOperationsTimeout(register, operations, searchLimit)
	if verdict == porcupine.Unknown {
		t.Fatalf("no verdict on a history of %d calls in %v", len(ops), searchLimit)
	}
	return verdict == porcupine.Ok
}

// narrow returns a history with the same verdict and few calls at a time, since each call that is
// open doubles the search. No two writes have one value. So a value must be in place from the first
// end to the last start among the reads that show it, and its other reads add nothing. An open
// write that no read shows may take effect last of all.
func narrow(ops []op) (narrowed []op) {
	firstEnd, lastStart := make(map[string]int64), make(map[string]int64)
	for _, o := range ops {
		if o.how != "write" {
			firstEnd[o.value], lastStart[o.value] = min(cmp.Or(firstEnd[o.value], unknown), o.done), max(lastStart[o.value], o.call)
		}
	}
	for _, o := range ops {
		matters := o.done == firstEnd[o.value] || o.call == lastStart[o.value]
		if o.how == "write" {
			o.done = min(o.done, cmp.Or(firstEnd[o.value], unknown))
			matters = o.done != unknown
		}
		if matters {
			narrowed = append(narrowed, o)
		}
	}
	return narrowed
}

// firstBadRead returns the earliest read that a bad history cannot do with.
func firstBadRead(t *testing.T, ops []op) op {
	t.Helper()
	reads := slices.DeleteFunc(slices.Clone(ops), func(o op) bool { return o.how == "write" })
	writes := slices.DeleteFunc(slices.Clone(ops), func(o op) bool { return o.how != "write" })
	good, bad := 0, len(reads)
	for good+1 < bad {
		if middle := (good + bad) / 2; linearizable(t, slices.Concat(writes, reads[:middle])) {
			good = middle
		} else {
			bad = middle
		}
	}
	return reads[bad-1]
}

func TestNarrowingKeepsTheVerdict(t *testing.T) {
	r, verdicts := rand.New(rand.NewPCG(1, 2)), make(map[bool]int)
	for range 3000 {
		const writes, calls = 3, 8
		var ops []op
		var plain []porcupine.Operation
		for i, times := 0, r.Perm(2*calls); i < calls; i++ {
			a, b := int64(1+times[2*i]), int64(1+times[2*i+1])
			o := op{how: "write", value: fmt.Sprint(i), call: min(a, b), done: max(a, b)}
			if i >= writes {
				o.how, o.value = leaderRead, []string{"", "0", "1", "2"}[r.IntN(1+writes)]
			} else if r.IntN(2) == 0 {
				o.done = unknown
			}
			ops, plain = append(ops, o), append(plain, porcupine.Operation{Input: o, Call: o.call, Return: o.done})
		}
		want := porcupine.CheckOperations(register, plain)
		if verdicts[want]++; linearizable(t, ops) != want {
			t.Fatalf("the verdict on %+v should be %v", ops, want)
		}
	}
	if verdicts[true] == 0 || verdicts[false] == 0 {
		t.Errorf("the histories got only these verdicts: %v", verdicts)
	}
}

func TestStaleReadIsFoundAmongManyOpenWrites(t *testing.T) {
	var ops []op
	for i := range int64(100) {
		ops = append(ops, op{how: "write", value: fmt.Sprint("open", i), call: 1 + i, done: unknown})
	}
	stale := op{how: leaderRead, value: "old", call: 205, done: 206}
	ops = append(ops, op{how: "write", value: "old", call: 201, done: 202}, op{how: "write", value: "new", call: 203, done: 204}, stale)
	if linearizable(t, ops) || firstBadRead(t, ops) != stale {
		t.Error("the stale read was not found")
	}
}
