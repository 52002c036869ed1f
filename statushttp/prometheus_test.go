package statushttp

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/raftdynatune/raft-dynatune/internal/observe"
)

func TestATotalKeepsEveryStep(t *testing.T) {
	for _, total := range []uint64{0, 1<<24 + 1, math.MaxUint64} {
		page := make(exposition)
		observe.NewMetrics(page, nil).Count("reloads", total)
		if want := fmt.Sprintf(" counter\nraft_dynatune_reloads %d\n", total); !strings.HasSuffix(string(page.text()), want) {
			t.Errorf("got %q, want it to end with %q", page.text(), want)
		}
	}
}
