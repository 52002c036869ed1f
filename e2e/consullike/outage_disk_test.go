//go:build unix

package consullike

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// diskStall ends the outage of a system that waits for the disk.
const diskStall = 10 * time.Second

var diskOutage = fmt.Sprintf("The leader's disk stalls for %.0f s", diskStall.Seconds())

// mountVolume returns the root of a new file system, which takes Linux and root.
func mountVolume(t *testing.T) (string, error) {
	dir := t.TempDir()
	const script = `truncate -s 512M "$1.img" && mkfs.ext4 -q -E lazy_itable_init=0 "$1.img" && mount -o loop "$1.img" "$1"`
	if out, err := exec.Command("sh", "-c", script, "sh", dir).CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	t.Cleanup(func() { check(t, exec.Command("umount", dir).Run()) })
	return dir, nil
}

// freezeVolume blocks every write to a file system for diskStall. A writer cannot be killed
// meanwhile, so the thaw is left to a process that outlives an interrupted test.
func freezeVolume(t *testing.T, dir string) {
	const script = `fsfreeze --freeze "$1" && { sleep "$2"; fsfreeze --unfreeze "$1"; }`
	cmd := exec.Command("sh", "-c", script, "sh", dir, fmt.Sprint(diskStall.Seconds()))
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true}
	check(t, cmd.Run())
}

// sufferDiskStall starts a group whose servers each have their own file system, and freezes the leader's.
// The other outages have another group, since a loop device slows each write.
func sufferDiskStall(t *testing.T, s system, calm time.Duration) time.Duration {
	var dirs dataDirs
	for server := range dirs {
		volume, err := mountVolume(t)
		check(t, err)
		dirs[server] = filepath.Join(volume, "data")
	}
	g := s.start(t, dirs)
	g.ready()
	w := startWriter(t, g, measuringPace)
	length := outage{diskOutage, func(_ group, leader int, w *writer) time.Duration {
		began := time.Now()
		freezeVolume(t, filepath.Dir(dirs[leader]))
		return w.longestGapSince(began)
	}}.suffer(g, w, calm)
	wantNoLoss(t, g, w)
	return length
}
