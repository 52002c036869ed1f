// Package profile writes CPU profiles.
package profile

import (
	"errors"
	"os"
	"runtime/pprof"
)

// Start profiles this process into the file until stop is called. With an empty
// path it does nothing.
func Start(path string) (stop func() error, err error) {
	if path == "" {
		return func() error { return nil }, nil
	}
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return func() error {
		pprof.StopCPUProfile()
		return file.Close()
	}, nil
}
