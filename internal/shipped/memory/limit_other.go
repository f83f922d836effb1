//go:build !linux

package memory

import "math"

// heapLimit is unknown here, so only GOMEMLIMIT counts.
func heapLimit(int64) int64 { return math.MaxInt64 }
