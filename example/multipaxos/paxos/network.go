package paxos

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/internal/consensus"
)

// Each replica dials every other, and sends only on the connections that it
// dialled. One starts with a greeting of four bytes: the format version, the
// highest ID, the sender's ID and the receiver's. Then come frames: a length of
// four bytes, big-endian, and a message. An empty frame only keeps the
// connection in use. The receiver writes a byte now and then while frames arrive.
const (
	// A connection is replaced after this many time-outs of silence. Left to
	// itself, TCP may wait a minute after a partition has healed.
	silenceLimit = 3
	queueLength  = 1024
)

// A network carries messages between replicas, and may lose them.
type network struct {
	cfg     *Config
	ctx     context.Context
	workers *sync.WaitGroup
	inbox   chan consensus.Message
	queues  []chan consensus.Message // by receiver
	greeted []chan struct{}          // by sender: it has connected, so it runs
}

func startNetwork(ctx context.Context, cfg *Config, workers *sync.WaitGroup) *network {
	n := &network{cfg: cfg, ctx: ctx, workers: workers, inbox: make(chan consensus.Message, maxEvents)}
	n.queues = make([]chan consensus.Message, len(cfg.Peers))
	n.greeted = make([]chan struct{}, len(cfg.Peers))
	for id := range n.queues {
		if id != cfg.ID {
			n.queues[id], n.greeted[id] = make(chan consensus.Message, queueLength), make(chan struct{})
			workers.Go(func() { n.keepConnected(id) })
		}
	}
	workers.Go(n.listen)
	workers.Go(func() { <-ctx.Done(); _ = cfg.Listener.Close() })
	return n
}

// send never waits: one slow peer must not hold up the others.
func (n *network) send(msg consensus.Message) {
	select {
	case n.queues[msg.To] <- msg:
	default:
	}
}

func (n *network) silence() time.Duration { return silenceLimit * n.cfg.Timeout }

// pause waits before a retry, and reports whether the replica still runs.
func (n *network) pause() bool {
	select {
	case <-n.ctx.Done():
	case <-time.After(n.cfg.Timeout / 10):
	}
	return n.ctx.Err() == nil
}

// own makes conn close when the replica stops, or when the result is called.
func (n *network) own(conn net.Conn) (release func()) {
	stop := context.AfterFunc(n.ctx, func() { _ = conn.Close() })
	return func() { stop(); _ = conn.Close() }
}

// dial connects to a peer. It makes a second attempt if the peer connects meanwhile,
// since the first may have begun while the peer was down, and TCP waits seconds to retry.
func (n *network) dial(to int) (net.Conn, error) {
	type result struct {
		conn net.Conn
		err  error
	}
	results, done := make(chan result), make(chan struct{})
	defer close(done)
	ctx, cancel := context.WithTimeout(n.ctx, n.silence())
	defer cancel()
	attempt := func() {
		conn, err := n.cfg.dial(ctx, "tcp", n.cfg.Peers[to])
		select {
		case results <- result{conn, err}:
		case <-done:
			if err == nil {
				_ = conn.Close()
			}
		}
	}
	for greeted := n.greeted[to]; ; greeted = nil {
		n.workers.Go(attempt)
		select {
		case r := <-results:
			return r.conn, r.err
		case <-greeted:
		}
	}
}

// keepConnected dials ahead of need, so that a failover pays for no handshake.
func (n *network) keepConnected(to int) {
	for reachable := true; ; {
		conn, err := n.dial(to)
		if err == nil {
			n.transmit(conn, to)
		} else if reachable && n.ctx.Err() == nil {
			n.cfg.Logger.Warn("cannot connect to a peer", "peer", to, "error", err)
		}
		reachable = err == nil
		for range len(n.queues[to]) {
			<-n.queues[to] // stale by the time there is a connection
		}
		if !n.pause() {
			return
		}
	}
}

// transmit sends the peer's messages until the connection fails.
func (n *network) transmit(conn net.Conn, to int) {
	defer n.own(conn)()
	dead := make(chan struct{})
	n.workers.Go(func() {
		defer close(dead)
		defer conn.Close() // ends a blocked write too
		for signs := make([]byte, 16); conn.SetReadDeadline(time.Now().Add(n.silence())) == nil; {
			if _, err := conn.Read(signs); err != nil {
				return
			}
		}
	})
	idle := time.NewTimer(0)
	defer idle.Stop()
	buf, queue := []byte{consensus.Version, byte(len(n.cfg.Peers) - 1), byte(n.cfg.ID), byte(to)}, n.queues[to]
	for {
		select {
		case <-dead:
			return
		case <-idle.C:
			buf = append(buf, 0, 0, 0, 0)
		case msg := <-queue:
			for buf = appendFrame(buf, msg); len(queue) > 0 && len(buf) < consensus.MaxMessage; {
				buf = appendFrame(buf, <-queue)
			}
		}
		if _, err := conn.Write(buf); err != nil {
			return
		}
		buf = buf[:0]
		idle.Reset(n.cfg.Timeout)
	}
}

func appendFrame(b []byte, msg consensus.Message) []byte {
	start := len(b)
	b = msg.Append(append(b, 0, 0, 0, 0))
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-4))
	return b
}

func (n *network) listen() {
	for {
		conn, err := n.cfg.Listener.Accept()
		if err != nil {
			if errors.Is(err, net.ErrClosed) || !n.pause() {
				return
			}
			continue
		}
		n.workers.Go(func() {
			defer n.own(conn)()
			if err := n.receive(conn); err != nil {
				n.cfg.Logger.Warn("dropped a connection", "from", conn.RemoteAddr().String(), "error", err)
			}
		})
	}
}

// receive delivers what arrives on conn. It returns an error only if the sender
// is at fault: that a connection ends is normal.
func (n *network) receive(conn net.Conn) error {
	r := bufio.NewReader(conn)
	read := func(b []byte) bool {
		_ = conn.SetDeadline(time.Now().Add(n.silence()))
		_, err := io.ReadFull(r, b)
		return err == nil
	}
	var head [4]byte
	if !read(head[:]) {
		return nil // such as the heartbeat layer's probe, which sends nothing
	}
	from, err := n.checkGreeting(head)
	if err != nil {
		return err
	}
	select {
	case n.greeted[from] <- struct{}{}:
	default: // no dial is under way
	}
	for answered := (time.Time{}); read(head[:]); {
		size := binary.BigEndian.Uint32(head[:])
		if size > consensus.MaxMessage {
			return fmt.Errorf("a frame has %d bytes, and at most %d are allowed", size, consensus.MaxMessage)
		}
		if time.Since(answered) >= n.cfg.Timeout/2 {
			answered = time.Now()
			_, _ = conn.Write([]byte{0}) // a failure shows in the next read
		}
		frame := make([]byte, size)
		if size == 0 {
			continue
		} else if !read(frame) {
			return nil
		}
		msg, err := consensus.Parse(frame)
		if err != nil {
			return err
		}
		msg.From, msg.To = from, n.cfg.ID
		select {
		case n.inbox <- msg:
		case <-n.ctx.Done():
			return nil
		}
	}
	return nil
}

func (n *network) checkGreeting(b [4]byte) (from int, err error) {
	size, from, to := int(b[1])+1, int(b[2]), int(b[3])
	switch {
	case b[0] != consensus.Version:
		return 0, fmt.Errorf("the sender uses format version %d; this build reads only version %d", b[0], consensus.Version)
	case size != len(n.cfg.Peers) || to != n.cfg.ID || from >= size || from == to:
		return 0, fmt.Errorf("replica %d of %d wants replica %d, and this is replica %d of %d; give all the same list of peers",
			from, size, to, n.cfg.ID, len(n.cfg.Peers))
	}
	return from, nil
}
