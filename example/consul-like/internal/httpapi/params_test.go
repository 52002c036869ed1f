package httpapi

import (
	"testing"
	"time"
)

func TestBlockingWaitIsBoundedAndJittered(t *testing.T) {
	for query, want := range map[string]time.Duration{
		"wait=1s":               0,
		"index=0&wait=1s":       0,
		"index=5":               5 * time.Minute,
		"index=5&wait=1500ms":   1500 * time.Millisecond,
		"index=5&wait=2500000h": 10 * time.Minute,
	} {
		p, _ := parseParams(query)
		if _, got := p.blocking(); p.err != nil || got < want || got > want+want/16 {
			t.Errorf("%s: wait %v, error %v; want %v and up to a sixteenth more", query, got, p.err, want)
		}
	}
}
