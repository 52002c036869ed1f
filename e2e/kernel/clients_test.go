//go:build linux

package kernel

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/register"
)

const (
	// writeEvery is also the shortest gap that can be reported.
	writeEvery = 10 * time.Millisecond
	// readPause separates the reads on one host.
	readPause = 50 * time.Millisecond
)

// clients are one writer, and a reader for each host. The writer sends to each host in turn
// and waits for no answer, so a write that is stuck on a dead host does not lengthen the outage.
type clients struct {
	cluster *cluster
	began   time.Time
	stop    func()

	mu      sync.Mutex
	history []register.Op
	acks    []register.Op // the acknowledged writes, in the order of their answers
	newest  string        // the key of the write that was sent last
}

func startClients(c *cluster, mode readMode) *clients {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	cl := &clients{cluster: c, began: time.Now(), stop: func() {
		cancel()
		wg.Wait()
	}}
	c.t.Cleanup(cl.stop)
	wg.Go(func() {
		ticker := time.NewTicker(writeEvery)
		defer ticker.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			wg.Go(func() { cl.write(c.hosts[i%clusterSize], i) })
			<-ticker.C
		}
	})
	cl.awaitWrite()
	for _, h := range c.hosts {
		wg.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				cl.read(h, cl.keyToRead(i), mode)
				time.Sleep(readPause)
			}
		})
	}
	return cl
}

func (cl *clients) now() time.Duration { return time.Since(cl.began) }

// keyToWrite is mostly a new key, so that no later write hides a lost one. The rest are
// overwritten, which shows writes that are applied twice or out of order.
func keyToWrite(i int) string {
	if i%4 == 0 {
		return fmt.Sprint("shared/", i/4%32)
	}
	return fmt.Sprint("once/", i)
}

// keyToRead takes turns between the two keys that a stale copy is most likely to get wrong.
func (cl *clients) keyToRead(i int) string {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if i%2 == 0 {
		return cl.acks[len(cl.acks)-1].Key
	}
	return cl.newest
}

func (cl *clients) write(h *host, i int) {
	op := register.Op{Write: true, Key: keyToWrite(i), Value: fmt.Sprint(i), Sent: cl.now(), Answered: register.Never}
	cl.mu.Lock()
	cl.newest = op.Key
	cl.mu.Unlock()
	err := h.put(op.Key, op.Value)
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if err == nil {
		op.Answered = cl.now()
		cl.acks = append(cl.acks, op)
	}
	cl.history = append(cl.history, op)
}

func (cl *clients) read(h *host, key string, mode readMode) {
	sent := cl.now()
	if value, err := h.get(key, mode); err == nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		cl.history = append(cl.history, register.Op{Key: key, Value: value, Sent: sent, Answered: cl.now()})
	}
}

// acksSince returns the acknowledged writes that were answered at or after a time.
func (cl *clients) acksSince(since time.Duration) []register.Op {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	first := len(cl.acks)
	for first > 0 && cl.acks[first-1].Answered >= since {
		first--
	}
	return slices.Clip(cl.acks[first:])
}

// awaitWrite waits until a write that was sent after the call is acknowledged. The answer
// to an earlier one may have been on its way when the outage began.
func (cl *clients) awaitWrite() {
	cl.cluster.t.Helper()
	called := cl.now()
	eventually(cl.cluster.t, "a write", func() bool {
		return slices.ContainsFunc(cl.acksSince(called), func(op register.Op) bool { return op.Sent > called })
	})
}

// gapsSince waits until writes work, and returns the times between acknowledgements until then.
func (cl *clients) gapsSince(last time.Duration) (gaps []time.Duration) {
	cl.cluster.t.Helper()
	cl.awaitWrite()
	for _, op := range cl.acksSince(last) {
		gaps, last = append(gaps, op.Answered-last), op.Answered
	}
	return gaps
}

// finish stops the clients, reads every key through every host, and returns the whole history.
func (cl *clients) finish() []register.Op {
	c := cl.cluster
	c.t.Helper()
	c.settle()
	cl.stop()
	keys := map[string]bool{}
	for _, op := range cl.history {
		keys[op.Key] = true
	}
	for _, h := range c.hosts {
		sent, values := cl.now(), map[string]string{}
		eventually(c.t, h.name+" to list its keys", func() bool {
			entries, err := h.list()
			for _, e := range entries {
				values[e.Key] = string(e.Value)
			}
			return err == nil
		})
		answered := cl.now()
		for key := range keys {
			cl.history = append(cl.history, register.Op{Key: key, Value: values[key], Sent: sent, Answered: answered})
		}
	}
	return cl.history
}

// wantLinearizable ends the clients' work, checks it, and returns how many writes were
// acknowledged and how many reads were answered before the final ones.
func (cl *clients) wantLinearizable() (writes, reads int) {
	t := cl.cluster.t
	t.Helper()
	cl.cluster.settle()
	cl.stop()
	for _, op := range cl.history {
		if !op.Write {
			reads++
		}
	}
	if reads == 0 {
		t.Error("no read was answered, so the history shows nothing about reads")
	}
	if ops := register.Violation(t, cl.finish()); ops != nil {
		t.Errorf("these operations are not linearizable: %+v", ops)
	}
	return len(cl.acks), reads
}
