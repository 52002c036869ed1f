package simnet

import "time"

// now is the network's clock: the time since New.
func (n *Network) now() time.Duration { return time.Since(n.start) }

// at runs f, with mu held, when the clock reads t. Events of one instant run in
// the order in which they were scheduled.
func (n *Network) at(t time.Duration, f func()) {
	if n.closed {
		return
	}
	if len(n.events) == 0 || t < n.events[0].at {
		n.timer.Reset(t - n.now())
	}
	n.events.push(event{at: t, id: n.nextID(), run: f})
}

// run is the network's only goroutine. It takes mu itself.
func (n *Network) run() {
	defer close(n.stopped)
	for {
		select {
		case <-n.done:
			return
		case <-n.timer.C:
		}
		n.mu.Lock()
		for len(n.events) > 0 {
			if wait := n.events[0].at - n.now(); wait > 0 {
				n.timer.Reset(wait)
				break
			}
			n.events.pop().run()
		}
		n.mu.Unlock()
	}
}

type event struct {
	at  time.Duration
	id  uint64
	run func()
}

func (e event) before(o event) bool {
	return e.at < o.at || e.at == o.at && e.id < o.id
}

// eventQueue is a binary min-heap. container/heap would allocate for each event.
type eventQueue []event

func (q *eventQueue) push(e event) {
	h := append(*q, e)
	for i := len(h) - 1; i > 0; {
		parent := (i - 1) / 2
		if !h[i].before(h[parent]) {
			break
		}
		h[i], h[parent] = h[parent], h[i]
		i = parent
	}
	*q = h
}

func (q *eventQueue) pop() event {
	h := *q
	first, last := h[0], len(h)-1
	h[0], h[last] = h[last], event{}
	h = h[:last]
	for i := 0; ; {
		child := 2*i + 1
		if child+1 < len(h) && h[child+1].before(h[child]) {
			child++
		}
		if child >= len(h) || !h[child].before(h[i]) {
			break
		}
		h[i], h[child] = h[child], h[i]
		i = child
	}
	*q = h
	return first
}
