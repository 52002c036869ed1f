package simnet

import (
	"net"
	"os"
	"sync"
	"time"
)

// endpoint is an open socket as its host sees it.
type endpoint interface {
	wake() // has blocked calls look again
	shut() // closes it; called at most once
}

// socket is what all kinds of socket share: blocking, deadlines and closing.
type socket struct {
	host    *Host
	id      uint64
	changed sync.Cond
	closed  bool

	readBy, writeBy time.Time
	alarm           *time.Timer // wakes readers at readBy; nil until one has to wait
}

// open adds the socket, which is embedded in e, to the process on h.
func (s *socket) open(h *Host, e endpoint) {
	s.host = h
	s.id = h.net.nextID()
	s.changed.L = &h.net.mu
	h.sockets[s.id] = e
}

func (s *socket) wake() { s.changed.Broadcast() }

// release is the part of shut that all sockets share.
func (s *socket) release() {
	s.closed = true
	delete(s.host.sockets, s.id)
	if s.alarm != nil {
		s.alarm.Stop()
	}
	s.wake()
}

// awaitRunning blocks while the host is paused.
func (s *socket) awaitRunning() error {
	for !s.closed && s.host.paused() {
		s.changed.Wait()
	}
	if s.closed {
		return net.ErrClosed
	}
	return nil
}

func (s *socket) awaitWrite() error {
	if err := s.awaitRunning(); err != nil {
		return err
	}
	return checkDeadline(s.writeBy)
}

// awaitRead blocks until the host runs and ready is true. As in package net, a
// deadline that has passed wins over data that is waiting.
func (s *socket) awaitRead(ready func() bool) error {
	for {
		if err := s.awaitRunning(); err != nil {
			return err
		}
		if err := checkDeadline(s.readBy); err != nil || ready() {
			return err
		}
		if !s.readBy.IsZero() {
			s.setAlarm(time.Until(s.readBy))
		}
		s.changed.Wait()
	}
}

func (s *socket) setAlarm(d time.Duration) {
	if s.alarm != nil {
		s.alarm.Reset(d)
		return
	}
	s.alarm = time.AfterFunc(d, func() {
		s.host.net.mu.Lock()
		defer s.host.net.mu.Unlock()
		s.wake()
	})
}

func checkDeadline(t time.Time) error {
	if !t.IsZero() && !time.Now().Before(t) {
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (s *socket) Close() error {
	return s.ifOpen("close", func() { s.host.sockets[s.id].shut() })
}

func (s *socket) SetDeadline(t time.Time) error {
	return s.ifOpen("set", func() { s.readBy, s.writeBy = t, t; s.wake() })
}

func (s *socket) SetReadDeadline(t time.Time) error {
	return s.ifOpen("set", func() { s.readBy = t; s.wake() })
}

func (s *socket) SetWriteDeadline(t time.Time) error {
	return s.ifOpen("set", func() { s.writeBy = t })
}

// ifOpen takes mu and runs f, unless the socket is closed.
func (s *socket) ifOpen(op string, f func()) error {
	s.host.net.mu.Lock()
	defer s.host.net.mu.Unlock()
	if s.closed {
		return opError(op, nil, net.ErrClosed)
	}
	f()
	return nil
}

func opError(op string, addr net.Addr, err error) error {
	e := &net.OpError{Op: op, Addr: addr, Err: err}
	if addr != nil {
		e.Net = addr.Network()
	}
	return e
}

// shift removes the first element of q and returns it. A queue that it empties
// keeps its last slot, so that one-in, one-out traffic does not allocate.
func shift[T interface {
	Datagram | []byte | *conn | *segment
}](q *[]T) T {
	var zero T
	first := (*q)[0]
	(*q)[0] = zero
	if len(*q) == 1 {
		*q = (*q)[:0]
	} else {
		*q = (*q)[1:]
	}
	return first
}
