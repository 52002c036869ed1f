//go:build amd64 || arm64

package direct

import (
	"os"
	"syscall"
	"time"
	"unsafe"
)

// An Alarm is a timer of the kernel's, which wakes nobody when it is put off. A busy
// process notices it no sooner than a datagram, and so later than a runtime timer.
// One goroutine at a time may set it, and one may wait.
type Alarm struct {
	file  *os.File
	raw   syscall.RawConn
	spec  struct{ interval, value syscall.Timespec }
	errno syscall.Errno
	set   func(fd uintptr) // bound once, since a method value allocates
}

// NewAlarm returns one that is not set, or nil if the kernel gives none.
func NewAlarm() *Alarm {
	const monotonic = 1 // the clock of the runtime's timers
	fd, _, errno := syscall.Syscall(syscall.SYS_TIMERFD_CREATE, monotonic, syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
	if errno != 0 {
		return nil
	}
	a := &Alarm{file: os.NewFile(fd, "timerfd")}
	var err error
	// Only a file that the poller has taken has deadlines.
	if a.raw, err = a.file.SyscallConn(); err != nil || a.file.SetReadDeadline(time.Time{}) != nil {
		a.Close()
		return nil
	}
	a.set = a.settime
	return a
}

// Set replaces the time at which it rings, and reports whether it could.
func (a *Alarm) Set(d time.Duration) bool {
	a.spec.value = syscall.NsecToTimespec(int64(max(d, 1))) // zero would switch it off
	return a.raw.Control(a.set) == nil && a.errno == 0
}

func (a *Alarm) settime(fd uintptr) {
	_, _, a.errno = syscall.RawSyscall6(syscall.SYS_TIMERFD_SETTIME, fd, 0, uintptr(unsafe.Pointer(&a.spec)), 0, 0, 0)
}

// Wait returns true when it rings, and false once it is closed.
func (a *Alarm) Wait() bool {
	var rings [8]byte
	_, err := a.file.Read(rings[:])
	return err == nil
}

// Close frees it.
func (a *Alarm) Close() { _ = a.file.Close() }
