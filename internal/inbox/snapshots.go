package inbox

import (
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// A snapshot has stopped arriving after snapshotSilence without a byte, which outlasts two retransmissions by TCP.
const snapshotSilence = time.Second

var errReplaced = errors.New("dynatune: the snapshot has stopped arriving, and its sender is no longer the leader")

// An arrival is a snapshot on its way in. Raft's main loop does nothing else until it has
// read the last byte, and a sender that has lost power never sends that.
type arrival struct {
	term     uint64
	source   io.Reader
	replaced chan struct{} // closed once the group has turned from its sender
	once     sync.Once
	// waitingSince is when the read that is under way began, or nil.
	waitingSince atomic.Pointer[time.Time]
}

func (a *arrival) Read(p []byte) (int, error) {
	now := time.Now()
	a.waitingSince.Store(&now)
	defer a.waitingSince.Store(nil)
	return a.source.Read(p)
}

// receive returns rpc with a stream that can be cut off.
func (b *Inbox) receive(rpc raft.RPC, term uint64) raft.RPC {
	a := &arrival{term: term, source: rpc.Reader, replaced: make(chan struct{})}
	out, in := io.Pipe()
	answer, copied := make(chan raft.RPCResponse, 1), make(chan struct{})
	b.arrivals.add(a)
	// Nothing waits for this goroutine, which may read from a dead connection for as long as that lasts.
	go func() {
		_, err := io.Copy(in, a)
		in.CloseWithError(err)
		close(copied)
		b.arrivals.remove(a)
		// The transport reads its next request once it has the answer, so no data may be left.
		_, _ = io.Copy(io.Discard, a.source)
		select {
		case resp := <-answer:
			b.respond(rpc, resp)
		case <-b.cfg.Work.Done():
		}
	}()
	if !b.cfg.Work.Go(func() { in.CloseWithError(b.watch(a, copied)) }) {
		in.CloseWithError(raft.ErrTransportShutdown)
	}
	return raft.RPC{Command: rpc.Command, Reader: out, RespChan: answer}
}

// turnAway answers in raft's place, whose main loop would wait for all of the request's data.
func (b *Inbox) turnAway(rpc raft.RPC, resp raft.RPCResponse) {
	// As in receive, nothing waits for this goroutine.
	go func() {
		if rpc.Reader != nil {
			_, _ = io.Copy(io.Discard, rpc.Reader)
		}
		b.respond(rpc, resp)
	}()
}

// watch returns why a snapshot is cut off, or nil once it has been copied. One that is still
// arriving is left alone, since the next leader would have to send it from the start.
func (b *Inbox) watch(a *arrival, copied <-chan struct{}) error {
	replaced, check := a.replaced, time.After(snapshotSilence)
	for {
		select {
		case <-copied:
			return nil
		case <-b.cfg.Work.Done():
			return raft.ErrTransportShutdown
		case <-replaced:
			replaced = nil
		case <-check:
		}
		var waited time.Duration
		if since := a.waitingSince.Load(); since != nil {
			waited = time.Since(*since)
		}
		switch {
		case waited < snapshotSilence:
			check = time.After(snapshotSilence - waited)
		case replaced == nil || a.term < b.term(): // raft may have left the term by its own timer
			return errReplaced
		default:
			check = time.After(snapshotSilence)
		}
	}
}

// arrivals are the snapshots that raft is reading, or has yet to.
type arrivals struct {
	mu  sync.Mutex
	all []*arrival
}

func (s *arrivals) add(a *arrival) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.all = append(s.all, a)
}

func (s *arrivals) remove(a *arrival) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.all = slices.DeleteFunc(s.all, func(other *arrival) bool { return other == a })
}

// supersede notes that the leaders of terms before the given one are replaced, or about to be.
func (s *arrivals) supersede(term uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.all {
		if a.term < term {
			a.once.Do(func() { close(a.replaced) })
		}
	}
}
