package memory

import (
	"math"
	"os"
	"path"
	"strconv"
	"strings"
	"syscall"
)

// heapLimit returns the largest heap that the machine, the container or service, and ulimit allow.
// mapped is the address space that the heap has now.
func heapLimit(mapped int64) int64 {
	const besideHeap = 128 << 20 // code, stacks and the databases' buffers
	limit := min(kilobytesIn("/proc/meminfo", "MemTotal:"), groupLimit()) - besideHeap
	for resource, field := range map[int]string{syscall.RLIMIT_AS: "VmSize:", syscall.RLIMIT_DATA: "VmData:"} {
		var most syscall.Rlimit
		used := kilobytesIn("/proc/self/status", field)
		if syscall.Getrlimit(resource, &most) == nil && most.Cur < math.MaxInt64 && used < math.MaxInt64 {
			limit = min(limit, int64(most.Cur)-used+mapped)
		}
	}
	return limit
}

// groupLimit returns the lowest limit of this process's control group and those above it, in version 1 or 2.
func groupLimit() int64 {
	limit := int64(math.MaxInt64)
	for line := range strings.Lines(textOf("/proc/self/cgroup")) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		controller, group, _ := strings.Cut(rest, ":")
		file := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[controller]
		for group = path.Join("/", group, file); file != "" && group != "/"; {
			group = path.Dir(group)
			if most, err := strconv.ParseInt(textOf(path.Join("/sys/fs/cgroup", controller, group, file)), 10,
				64); err == nil {
				limit = min(limit, most)
			}
		}
	}
	return limit
}

// kilobytesIn returns a field such as "MemTotal: 2048 kB" in bytes, or the largest number if there is none.
func kilobytesIn(file, field string) int64 {
	_, rest, _ := strings.Cut(textOf(file), field)
	number, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
	kilobytes, err := strconv.ParseInt(number, 10, 64)
	if err != nil {
		return math.MaxInt64
	}
	return kilobytes << 10
}

// textOf returns "" for a file that this system does not have.
func textOf(file string) string {
	data, _ := os.ReadFile(file)
	return strings.TrimSpace(string(data))
}
