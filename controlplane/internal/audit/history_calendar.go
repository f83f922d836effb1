package audit

import (
	"math"
	"sort"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// The log has the time at which a revision was made, but not that at which it came into force. These bound the wait.
const (
	clockSlack = 2 * time.Second // between two nodes' clocks, or across an adjustment of one
	// commitWindow covers a commit, the search for its outcome, and putting it in force.
	commitWindow = 2*store.Timeout + clockSlack
	// leaseWindow is the longest lease and a tenth, for which a node that is cut off may go on.
	leaseWindow = 22 * time.Second
	// A bulk change has as long to commit as the ledger gives it, and so have the revisions that share its commit.
	writingAnEntry  = time.Millisecond
	writingAll      = 5 * time.Minute
	planningAnEntry = 50 * time.Microsecond
	bulkEntries     = 100
)

// calendar says which revisions may have been in force at a time. Its lists go by revision, in Unix microseconds.
type calendar struct {
	made    []int64
	written []int64 // commitWindow after this, the revision or a later one was in force
	entries []int32 // until finish
}

func newCalendar() calendar {
	return calendar{made: []int64{math.MinInt64}, written: []int64{math.MinInt64}, entries: []int32{0}}
}

func (c *calendar) note(e *store.Entry) {
	if int(e.Revision) == len(c.made) {
		at := e.At.UnixMicro()
		c.made, c.written, c.entries = append(c.made, at), append(c.written, at), append(c.entries, 0)
	}
	c.entries[e.Revision]++
	c.written[e.Revision] += writingAnEntry.Microseconds() + int64(len(e.Body))
	if kind := e.Record.Kind; kind == policies.Clear || kind == policies.Mark {
		c.written[e.Revision] += writingAll.Microseconds()
		c.entries[e.Revision] += bulkEntries
	}
}

func (c *calendar) finish() {
	own := append([]int64{}, c.written...)
	for bulk, entries := range c.entries {
		if entries < bulkEntries {
			continue
		}
		near := (time.Second + time.Duration(entries)*planningAnEntry).Microseconds()
		for r := lastUpTo(c.made, c.made[bulk]-near) + 1; r <= lastUpTo(c.made, c.made[bulk]+near); r++ {
			c.written[r] = max(c.written[r], own[bulk])
		}
	}
	for r := len(c.written) - 2; r > 0; r-- {
		c.written[r] = min(c.written[r], c.written[r+1])
	}
	c.entries = nil
}

func lastUpTo(times []int64, at int64) uint64 {
	return uint64(sort.Search(len(times), func(i int) bool { return times[i] > at }) - 1)
}

func (c *calendar) madeAt(revision uint64) time.Time {
	if revision == 0 {
		return time.Unix(0, 0).UTC()
	}
	return time.UnixMicro(c.made[revision]).UTC()
}

// window is the revisions from oldest to newest, both included.
type window struct{ oldest, newest uint64 }

// inForce returns the revisions that a server, or a node of a cluster, may have decided by at a time.
func (c *calendar) inForce(at time.Time, inCluster bool) window {
	wait := commitWindow
	if inCluster {
		wait += leaseWindow
	}
	return window{lastUpTo(c.written, at.Add(-wait).UnixMicro()), lastUpTo(c.made, at.Add(clockSlack).UnixMicro())}
}
