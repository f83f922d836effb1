package load

import (
	"math"
	"math/bits"
	"time"
)

// Each power of two of microseconds is cut into 1<<precision buckets, so a
// quantile is off by less than 1%.
const (
	precision = 6
	buckets   = (32 - precision + 1) << precision
)

// Histogram counts durations of up to an hour, in constant space.
type Histogram struct {
	counts [buckets]uint64
	total  uint64
	sum    time.Duration
}

// Add counts d.
func (h *Histogram) Add(d time.Duration) {
	d = min(max(d, 0), time.Hour)
	micros := uint32(d / time.Microsecond)
	shift := max(bits.Len32(micros)-precision-1, 0)
	h.counts[shift<<precision+int(micros>>shift)]++
	h.total++
	h.sum += d
}

// Merge adds what other has counted.
func (h *Histogram) Merge(other *Histogram) {
	for i, count := range &other.counts {
		h.counts[i] += count
	}
	h.total += other.total
	h.sum += other.sum
}

// Count returns how many durations were added.
func (h *Histogram) Count() uint64 { return h.total }

// Mean returns the average, or zero if nothing was added.
func (h *Histogram) Mean() time.Duration { return h.sum / time.Duration(max(h.total, 1)) }

// Quantile returns the duration that a share q of those added does not exceed.
func (h *Histogram) Quantile(q float64) time.Duration {
	rank, seen := max(uint64(math.Ceil(q*float64(h.total))), 1), uint64(0)
	for i, count := range &h.counts {
		seen += count
		if seen >= rank {
			shift := max(i>>precision-1, 0)
			low := time.Duration(i-shift<<precision) << shift
			return low*time.Microsecond + time.Microsecond<<shift/2
		}
	}
	return 0
}
