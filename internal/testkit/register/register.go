// Package register checks with Porcupine that a history of reads and writes is linearizable.
// Each key is a register of its own, which at first holds the empty value.
package register

import (
	"maps"
	"math"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// Never is when a write was answered whose outcome is unknown. It may take effect at any later time.
const Never = math.MaxInt64

// searchLimit is far more than any suite's history needs.
const searchLimit = time.Minute

// An Op is one call of a client. Leave a read that failed out of the history.
type Op struct {
	Write bool
	// The search is fastest if no two writes have one Value.
	Key, Value string
	// Sent and Answered count up from zero, on any clock that all clients share. Calls
	// that meet in one instant count as concurrent, so in virtual time a counter is stricter.
	Sent, Answered time.Duration
}

var model = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		op := input.(Op)
		return op.Write || op.Value == state, op.Value
	},
}

// Linearizable reports whether the history has no [Violation].
func Linearizable(t testing.TB, history []Op) bool {
	t.Helper()
	return Violation(t, history) == nil
}

// Violation returns the calls on the first key that cannot be linearized, or nil if there is
// no such key. It ends the test if the search takes too long.
func Violation(t testing.TB, history []Op) []Op {
	t.Helper()
	byKey := make(map[string][]Op)
	for _, op := range history {
		byKey[op.Key] = append(byKey[op.Key], op)
	}
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		switch search(narrow(byKey[key])) {
		case porcupine.Illegal:
			return byKey[key]
		case porcupine.Unknown:
			t.Fatalf("no verdict on the %d calls on %q in %v", len(byKey[key]), key, searchLimit)
		}
	}
	return nil
}

// FirstBadRead returns the index of the earliest read that a bad history cannot do with.
func FirstBadRead(t testing.TB, history []Op) int {
	t.Helper()
	return sort.Search(len(history), func(last int) bool {
		laterWrites := slices.DeleteFunc(slices.Clone(history[last+1:]), func(op Op) bool { return !op.Write })
		return !Linearizable(t, slices.Concat(history[:last+1], laterWrites))
	})
}

func search(ops []Op) porcupine.CheckResult {
	var operations []porcupine.Operation
	for _, op := range ops {
		if op.Answered < op.Sent {
			return porcupine.Illegal // its value was read before it began
		}
		operations = append(operations, porcupine.Operation{Input: op, Call: int64(op.Sent), Return: int64(op.Answered)})
	}
	return porcupine.CheckOperationsTimeout(model, operations, searchLimit)
}

// narrow returns a history of one key with the same verdict and few calls at a time, since each
// call that is open doubles the search. A value that is written once must be in place from the
// first end to the last start among the reads that show it, and its other reads add nothing.
// An open write that no read shows may take effect last of all.
func narrow(ops []Op) (narrowed []Op) {
	writes := map[string]int{"": 1} // the first value counts as written
	firstEnd, lastStart := make(map[string]time.Duration), make(map[string]time.Duration)
	for _, op := range ops {
		firstEnd[op.Value] = Never
	}
	for _, op := range ops {
		if op.Write {
			writes[op.Value]++
			continue
		}
		firstEnd[op.Value] = min(firstEnd[op.Value], op.Answered)
		lastStart[op.Value] = max(lastStart[op.Value], op.Sent)
	}
	for _, op := range ops {
		repeated := writes[op.Value] > 1
		matters := repeated || op.Answered == firstEnd[op.Value] || op.Sent == lastStart[op.Value]
		if op.Write {
			matters = op.Answered != Never || firstEnd[op.Value] != Never
		}
		if op.Write && !repeated {
			op.Answered = min(op.Answered, firstEnd[op.Value])
		}
		if matters {
			narrowed = append(narrowed, op)
		}
	}
	return narrowed
}
