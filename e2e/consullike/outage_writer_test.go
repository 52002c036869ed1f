//go:build unix

package consullike

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

const writerPrefix = "outage/"

// A pace says how hard a writer presses.
type pace struct {
	// every is the time between two writes, and so the shortest gap that can be reported.
	every time.Duration
	// timeout limits the writes in flight. No write waits for another.
	timeout time.Duration
}

var (
	measuringPace = pace{every: 5 * time.Millisecond, timeout: 250 * time.Millisecond}
	// Under the race detector on a busy machine, agents cannot keep up with measuringPace,
	// and every write times out.
	gentlePace = pace{every: 50 * time.Millisecond, timeout: patience}
)

// A request is an HTTP request whose only good answer has status 200.
type request struct{ method, url, body string }

func (r request) send(ctx context.Context, client *http.Client) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, r.method, r.url, strings.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", r.method, r.url, resp.Status, answer)
	}
	return answer, err
}

// An ack is a write that a server has acknowledged.
type ack struct {
	key            string
	sent, answered time.Time
}

// A writer is the client of every system. It sends a new key to each server in turn, at a
// fixed pace and without waiting for answers. So a write that is stuck on a hung server, or
// lost with the old leader, does not lengthen the outage that the writer sees.
type writer struct {
	t    *testing.T
	stop func()

	mu   sync.Mutex
	acks []ack // in the order of their answers
}

func startWriter(t *testing.T, g group, p pace) *writer {
	ctx, cancel := context.WithCancel(t.Context())
	client := &http.Client{Timeout: p.timeout, Transport: &http.Transport{MaxIdleConnsPerHost: int(p.timeout / p.every)}}
	var wg sync.WaitGroup
	w := &writer{t: t, stop: func() {
		cancel()
		wg.Wait()
		client.CloseIdleConnections()
	}}
	t.Cleanup(w.stop)
	wg.Go(func() {
		ticker := time.NewTicker(p.every)
		defer ticker.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			wg.Go(func() {
				key, sent := fmt.Sprintf("%s%07d", writerPrefix, i), time.Now()
				if _, err := g.putRequest(i%groupSize, key).send(ctx, client); err == nil {
					w.record(key, sent)
				}
			})
			<-ticker.C
		}
	})
	return w
}

func (w *writer) record(key string, sent time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.acks = append(w.acks, ack{key, sent, time.Now()})
}

// acked returns the acknowledged writes so far. Later ones are only appended.
func (w *writer) acked() []ack {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clip(w.acks)
}

// finish stops the writer, and returns every acknowledged write.
func (w *writer) finish() []ack {
	w.stop()
	return w.acked()
}

// awaitWrite returns the first acknowledged write that was sent after the call. The answer
// to an earlier one may have been on its way when the outage began.
func (w *writer) awaitWrite() (first ack) {
	w.t.Helper()
	called := time.Now()
	eventually(w.t, "a write", func() bool {
		acks := w.acked()
		i := slices.IndexFunc(acks, func(a ack) bool { return a.sent.After(called) })
		if i >= 0 {
			first = acks[i]
		}
		return i >= 0
	})
	return first
}

// longestGapSince waits until writes work, and returns the longest time without an
// acknowledgement from began until then.
func (w *writer) longestGapSince(began time.Time) time.Duration {
	w.t.Helper()
	ended := w.awaitWrite().answered
	return longestGap(w.acked(), began, ended)
}

func longestGap(acks []ack, began, ended time.Time) (longest time.Duration) {
	last := began
	for _, a := range acks {
		if a.answered.After(began) && !a.answered.After(ended) {
			longest, last = max(longest, a.answered.Sub(last)), a.answered
		}
	}
	return longest
}

func TestLongestGapCountsOnlyItsOwnPeriod(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	var acks []ack
	for _, second := range []int64{0, 20, 21, 28, 30, 90} {
		acks = append(acks, ack{answered: at(second)})
	}
	for began, want := range map[int64]time.Duration{10: 10 * time.Second, 19: 7 * time.Second, 27: 2 * time.Second} {
		if got := longestGap(acks, at(began), at(30)); got != want {
			t.Errorf("from second %d: got %v, want %v", began, got, want)
		}
	}
}
