package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
)

var cpuModel = regexp.MustCompile(`(?m)^model name\s*: (.+)$`)

// machine describes the hardware and the toolchain.
func machine() string {
	cores := fmt.Sprintf("%d cores", runtime.GOMAXPROCS(0))
	// Only Linux has the file; elsewhere the model goes unnamed.
	info, _ := os.ReadFile("/proc/cpuinfo")
	if match := cpuModel.FindSubmatch(info); match != nil {
		cores += " of " + string(match[1])
	}
	return fmt.Sprintf("%s, %s/%s, %s", cores, runtime.GOOS, runtime.GOARCH, runtime.Version())
}
