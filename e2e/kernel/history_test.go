//go:build linux

package kernel

import (
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// unanswered is the time of an answer that never came. Such a write may take effect at any later time.
const unanswered = time.Duration(math.MaxInt64)

// An operation is one request of a client. Its times count from the clients' start.
type operation struct {
	write bool
	// value is unique to a write, and empty for a read that found no key.
	key, value     string
	sent, answered time.Duration
}

// register is the model of one key.
var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		op := input.(operation)
		return op.write || op.value == state, op.value
	},
}

// violation returns the operations on a key that porcupine cannot linearize, or nil if there is no such key.
func violation(t *testing.T, history []operation) []operation {
	t.Helper()
	seen := map[string]bool{}
	for _, op := range history {
		seen[op.value] = seen[op.value] || !op.write
	}
	byKey := map[string][]operation{}
	for _, op := range history {
		// An unanswered write that nobody read can always go last, and would only slow the search.
		if op.answered != unanswered || seen[op.value] {
			byKey[op.key] = append(byKey[op.key], op)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		var ops []porcupine.Operation
		for _, op := range byKey[key] {
			ops = append(ops, porcupine.Operation{Input: op, Call: int64(op.sent), Return: int64(op.answered)})
		}
		switch porcupine.CheckOperationsTimeout(register, ops, patience) {
		case porcupine.Illegal:
			return byKey[key]
		case porcupine.Unknown:
			t.Fatalf("porcupine did not finish the %d operations on %s", len(ops), key)
		}
	}
	return nil
}

func TestCheckTellsLegalHistoriesFromIllegalOnes(t *testing.T) {
	put := func(value string, sent, answered time.Duration) operation {
		return operation{true, "k", value, sent, answered}
	}
	get := func(value string, sent, answered time.Duration) operation {
		return operation{false, "k", value, sent, answered}
	}
	for name, c := range map[string]struct {
		history []operation
		legal   bool
	}{
		"a read during a write sees the old value": {[]operation{put("a", 1, 4), get("", 2, 3), get("a", 5, 6)}, true},
		"an unanswered write takes effect late":    {[]operation{put("a", 1, unanswered), put("b", 2, 3), get("a", 4, 5)}, true},
		"an unanswered write has no effect":        {[]operation{put("a", 1, unanswered), get("", 2, 3)}, true},
		"an acknowledged write is lost":            {[]operation{put("a", 1, 2), get("", 3, 4)}, false},
		"a read is stale":                          {[]operation{put("a", 1, 2), put("b", 3, 4), get("a", 5, 6)}, false},
		"a write is seen and then undone":          {[]operation{put("a", 1, unanswered), get("a", 2, 3), get("", 4, 5)}, false},
		"a read sees what nobody wrote":            {[]operation{get("a", 1, 2)}, false},
	} {
		if legal := violation(t, c.history) == nil; legal != c.legal {
			t.Errorf("%s: legal is %v, want %v", name, legal, c.legal)
		}
	}
}

// The sample's stale reads make no promise, so they stand in for a plugin that breaks its own.
func TestCheckCatchesStaleReadsFromACutOffFollower(t *testing.T) {
	needSandbox(t)
	c := startCluster(t, plugin, false)
	clients := startClients(c, staleReads)
	heal := isolate(c, c.without(c.ready())[0])
	time.Sleep(time.Second)
	heal()
	if violation(t, clients.finish()) == nil {
		t.Error("the check passes a history with stale reads")
	}
}
