package register

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

func put(value string, sent, answered time.Duration) Op { return Op{true, "k", value, sent, answered} }
func get(value string, sent, answered time.Duration) Op { return Op{false, "k", value, sent, answered} }

func TestCheckTellsLegalHistoriesFromIllegalOnes(t *testing.T) {
	for name, c := range map[string]struct {
		history []Op
		legal   bool
	}{
		"a read during a write sees the old value": {[]Op{put("a", 1, 4), get("", 2, 3), get("a", 5, 6)}, true},
		"an unanswered write takes effect late":    {[]Op{put("a", 1, Never), put("b", 2, 3), get("a", 4, 5)}, true},
		"an unanswered write has no effect":        {[]Op{put("a", 1, Never), get("", 2, 3)}, true},
		"a write leaves other keys alone":          {[]Op{put("a", 1, 2), {Key: "other", Sent: 3, Answered: 4}}, true},
		"an acknowledged write is lost":            {[]Op{put("a", 1, 2), get("", 3, 4)}, false},
		"a read is stale":                          {[]Op{put("a", 1, 2), put("b", 3, 4), get("a", 5, 6)}, false},
		"a write is seen and then undone":          {[]Op{put("a", 1, Never), get("a", 2, 3), get("", 4, 5)}, false},
		"a read sees what nobody wrote":            {[]Op{get("a", 1, 2)}, false},
		"a key is missing before its deletion":     {[]Op{get("", 1, 2), put("a", 3, 4), get("", 5, 6), put("", 7, 8), get("", 9, 10)}, false},
	} {
		if legal := Linearizable(t, c.history); legal != c.legal {
			t.Errorf("%s: legal is %v, want %v", name, legal, c.legal)
		}
	}
}

// Every other history repeats values and times.
func TestNarrowingKeepsTheVerdict(t *testing.T) {
	const writes, calls = 3, 8
	r, verdicts := rand.New(rand.NewPCG(1, 2)), make(map[bool]int)
	values := []string{"0", "1", "2", ""}
	for round := range 6000 {
		var history []Op
		times, repeats := r.Perm(2*calls), round%2 == 1
		for i := range calls {
			a, b := time.Duration(times[2*i]), time.Duration(times[2*i+1])
			if repeats {
				a, b = a/2, b/2
			}
			op := Op{Write: i < writes, Value: values[r.IntN(len(values))], Sent: min(a, b), Answered: max(a, b)}
			if op.Write && !repeats {
				op.Value = values[i]
			}
			if op.Write && r.IntN(2) == 0 {
				op.Answered = Never
			}
			history = append(history, op)
		}
		want := search(history) == porcupine.Ok
		if Linearizable(t, history) != want {
			t.Fatalf("the verdict on %+v should be %v", history, want)
		}
		verdicts[want]++
	}
	if verdicts[true] == 0 || verdicts[false] == 0 {
		t.Errorf("the histories got only these verdicts: %v", verdicts)
	}
}

func TestStaleReadIsFoundAmongManyOpenWrites(t *testing.T) {
	var history []Op
	for i := range time.Duration(100) {
		history = append(history, put(fmt.Sprint("open", i), 1+i, Never))
	}
	stale := get("old", 205, 206)
	history = append(history, get("old", 202, 203), put("old", 201, 202), put("new", 203, 204), stale, get("new", 207, 208))
	if Linearizable(t, history) || history[FirstBadRead(t, history)] != stale {
		t.Error("the stale read was not found")
	}
}
