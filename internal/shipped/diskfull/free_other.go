//go:build !linux && !darwin && !freebsd

package diskfull

// FreeBytes returns how much this process may still write to the disk that holds a folder, if the system says so.
func FreeBytes(string) (free int64, known bool) { return 0, false }
