package regoworker

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const systemLimitsMemory = true

// executable names this very program, even after an upgrade has replaced its file.
func executable() (string, error) { return "/proc/self/exe", nil }

// limitMemory bounds the address space. RLIMIT_DATA would not do: the runtime
// reserves space before it uses it, which lets one allocation of any size through.
func limitMemory() error {
	status, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		return err
	}
	var pages uint64
	if _, err := fmt.Sscan(string(status), &pages); err != nil {
		return err
	}
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_AS, &limit); err != nil {
		return err
	}
	most := min(limit.Cur, pages*uint64(os.Getpagesize())+memoryLimit)
	// If memory runs short all the same, the kernel should take this process and not the broker.
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("1000"), 0)
	return unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: most, Max: most})
}
