//go:build linux || darwin || freebsd

package diskfull

import (
	"os"

	"golang.org/x/sys/unix"
)

// FreeBytes returns how much this process may still write to the disk that holds a folder, if the system says so.
//
//nolint:unconvert // the fields' types differ between systems
func FreeBytes(dir string) (free int64, known bool) {
	var disk unix.Statfs_t
	if unix.Statfs(dir, &disk) != nil || disk.Blocks == 0 { // some network disks give no sizes
		return 0, false
	}
	blocks := int64(disk.Bavail)
	if os.Geteuid() == 0 {
		blocks = int64(disk.Bfree) // root may use the blocks that are kept from others
	}
	return blocks * int64(disk.Bsize), true
}
