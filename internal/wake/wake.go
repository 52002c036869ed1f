// Package wake holds the two ways in which this module's goroutines wake each
// other. Both are built on channels, so a waiter can also select on a timer or
// a context.
package wake

import "time"

// Poke puts a token in a channel with room for one, unless one is there.
func Poke(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// A Signal wakes all who wait for a change in some state. The mutex of that
// state guards it too. The zero value is ready, and a Broadcast that nobody
// waits for allocates nothing.
type Signal struct{ ch chan struct{} }

// Wait returns a channel that the next Broadcast closes.
func (s *Signal) Wait() <-chan struct{} {
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// Broadcast wakes all waiters.
func (s *Signal) Broadcast() {
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// Closed reports whether a channel is.
func Closed(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

// At returns a channel that receives at a time, or never if that is zero.
func At(t time.Time) <-chan time.Time {
	if t.IsZero() {
		return nil
	}
	return time.After(time.Until(t))
}
