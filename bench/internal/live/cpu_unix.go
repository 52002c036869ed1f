//go:build unix

package live

import (
	"syscall"
	"time"
)

// cpuTime returns the processor time that this process has used, in the kernel too.
func cpuTime() (time.Duration, error) {
	var usage syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), err
}
