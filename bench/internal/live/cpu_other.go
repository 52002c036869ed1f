//go:build !unix

package live

import (
	"errors"
	"time"
)

func cpuTime() (time.Duration, error) {
	return 0, errors.New("processor time is measured only on Unix")
}
