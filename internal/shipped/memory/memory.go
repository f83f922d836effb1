// Package memory lets large work find out that it will not fit before it ends the process.
package memory

import (
	"math"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// smallBytes of work always pass, and cost no look at the limits.
const smallBytes = 32 << 20

// claims is all the work in progress.
var claims struct {
	sync.Mutex       // guards all below, and every Claim
	total      int64 // bytes
	room       int64 // as measured when total first needed it
	looks      int   // how often room was measured since total was 0
}

// Claim is the memory that one piece of work expects to need. Its zero value claims nothing.
type Claim struct{ bytes int64 }

// Grow adds to the claim, and reports whether all claims together still fit.
func (c *Claim) Grow(bytes int) bool {
	claims.Lock()
	defer claims.Unlock()
	c.bytes, claims.total = c.bytes+int64(bytes), claims.total+int64(bytes)
	for c.bytes > smallBytes && claims.total > claims.room && claims.looks < 2 {
		claims.looks++
		if claims.looks == 2 {
			runtime.GC() // what earlier work has let go of counts as live until then
		}
		claims.room = room()
	}
	return c.bytes <= smallBytes || claims.total <= claims.room
}

// Release ends the claim.
func (c *Claim) Release() {
	claims.Lock()
	defer claims.Unlock()
	claims.total -= c.bytes
	if claims.total == 0 {
		claims.room, claims.looks = 0, 0
	}
	c.bytes = 0
}

// room is how far the heap can grow. The collector lets it reach twice what is live.
func room() int64 {
	const live, objects, unused, free, released = 0, 1, 2, 3, 4
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/heap/unused:bytes"},
		{Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(samples)
	size := func(i int) int64 { return int64(min(samples[i].Value.Uint64(), math.MaxInt64)) }
	mapped := size(objects) + size(unused) + size(free) + size(released)
	hard, soft := heapLimit(mapped), debug.SetMemoryLimit(-1)
	if soft < hard { // near GOMEMLIMIT the collector works harder, and needs less of the slack that claims include
		return (soft - size(live)) / 2 * 3
	}
	return hard - 2*size(live)
}
