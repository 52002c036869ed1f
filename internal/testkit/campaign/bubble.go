package campaign

import (
	"fmt"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
)

var bubbleName = regexp.MustCompile(`synctest bubble \d+[ \]]`)

// Raft never answers a future that was queued when it shut down. It also leaves behind the
// two goroutines of a transfer that waits behind a failed one when its term ends.
var raftsOwnLeak = regexp.MustCompile(`raft\.\(\*deferError\)\.Error|\]:\n\S+raft\.\(\*Raft\)\.(leadershipTransfer|leaderLoop\.func\d)\(`)

func stacks(all bool) string {
	size := 1 << 10
	if all {
		size = 1 << 24
	}
	buf := make([]byte, size)
	return string(buf[:runtime.Stack(buf, all)])
}

// InBubble is [synctest.Test], but for raft's own leaks. Any other fails the test.
func InBubble(t *testing.T, f func(*testing.T)) {
	var bubble string
	defer func() {
		p := recover()
		if p == nil {
			return
		}
		if !strings.Contains(fmt.Sprint(p), "main bubble goroutine has exited") {
			panic(p)
		}
		for stack := range strings.SplitSeq(stacks(true), "\n\n") {
			if strings.Contains(stack, bubble) && !raftsOwnLeak.MatchString(stack) {
				t.Errorf("leaked %s", stack)
			}
		}
	}()
	synctest.Test(t, func(t *testing.T) {
		bubble = bubbleName.FindString(stacks(false))
		f(t)
	})
}
