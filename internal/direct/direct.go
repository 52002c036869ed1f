// Package direct uses Linux's UDP sockets and timers without telling the Go runtime.
//
// In an idle process most of a heartbeat's cost is threads that wake for nothing. Each
// ordinary system call wakes the runtime's monitor thread, and a runtime timer wakes that
// and the poller at its old time even after it was put off. Calls that cannot block need
// neither. On other systems the constructors return nil, and callers use the standard way.
package direct
