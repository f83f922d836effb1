package recorder

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/wal"
)

const (
	cutInterval = time.Second
	// batchBytes is the most of the ring that one batch takes: some 200,000 decisions of a fleet.
	batchBytes = 8 << 20
	// shipPatience is how long a batch waits for the database before it goes to the backlog.
	shipPatience = 500 * time.Millisecond
)

// cutter belongs to the goroutine that cuts, but for hurried.
type cutter struct {
	hurried  atomic.Bool // it has been woken because the ring is filling
	folder   *wal.Folder
	pending  *offer    // a batch that is neither stored nor in the backlog
	complete time.Time // all decisions before it have been cut
	told     struct {
		lost        uint64
		at          time.Time
		held, spill bool
	}
}

// offer is a batch in memory.
type offer struct {
	wal.Stretch
	data   []byte
	stored chan struct{}
}

func micros(n int64) time.Time { return time.UnixMicro(n).UTC() }

func (r *Recorder) keepCutting() {
	ticker := time.NewTicker(cutInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-r.wakeCutter:
		case <-r.running.Done():
			return
		}
		r.cutAll()
		r.warn()
	}
}

// cutAll empties the ring of what it holds now, as far as the database or the backlog takes it.
func (r *Recorder) cutAll() {
	c := &r.cutter
	if !r.stuck.Load() {
		_ = r.ring.Account() // without room for the gap, the loss stays for the next time
	}
	for end := r.ring.Written(); c.pending != nil || r.ring.Released() < end; {
		if c.pending == nil {
			c.pending = r.cut()
			r.shipper.offered.Store(c.pending)
			wake(r.wakeShipper)
		}
		if !r.settle(c.pending) {
			return // still hurried, since waking it again would not help
		}
		r.ring.Release(c.pending.To)
		r.shipper.offered.CompareAndSwap(c.pending, nil)
		c.pending = nil
		if r.shipper.unspillable.Swap(false) {
			r.takeStock()
		}
	}
	c.hurried.Store(false)
}

func (r *Recorder) cut() *offer {
	c, now := &r.cutter, time.Now()
	defer c.folder.Reset()
	from, end, unreadable := r.ring.Released(), r.ring.Written(), uint64(0)
	to, damaged := r.ring.Read(from, batchBytes, func(body []byte) bool {
		if !c.folder.Add(body) {
			unreadable += uint64(len(body))
		}
		return true
	})
	damaged += unreadable
	if damaged > 0 || c.folder.Rows() == 0 {
		detail := fmt.Sprintf("%d bytes of the write-ahead log %s/%s cannot be read", damaged, Folder, ringFile)
		r.Log.Error("the decision log has a gap", "cause", detail)
		c.folder.AddRow(logged.NewGap(logged.GapDamaged, c.complete, now, detail))
	}
	if to >= end {
		c.complete = now
	}
	return &offer{wal.Stretch{From: from, To: to}, batch.Encode(c.folder.Take()), make(chan struct{})}
}

// settle reports whether o has become safe, in the database or in the backlog.
func (r *Recorder) settle(o *offer) bool {
	patience := shipPatience
	if r.stuck.Load() {
		patience = 0
	}
	select {
	case <-o.stored:
		return true
	case <-time.After(patience):
	case <-r.running.Done():
	}
	select {
	case <-o.stored:
		return true
	default:
	}
	err := r.backlog.Add(o.Stretch, o.data)
	if err != nil && !r.cutter.told.spill {
		r.Log.Error("decisions cannot wait on the disk for the database; the write-ahead log will fill up",
			"error", err)
	}
	r.cutter.told.spill = err != nil
	r.shipper.unspillable.Store(err != nil)
	r.takeStock()
	wake(r.wakeShipper)
	return err == nil
}

func (r *Recorder) warn() {
	const quiet = 10 * time.Second
	told := &r.cutter.told
	held := r.Hold && r.Held() && r.stuck.Load()
	if held && !told.held {
		r.Log.Warn("the decision log's spool is full; deliveries are held until it has room")
	}
	told.held = held
	if lost := r.lost.Load(); lost > told.lost && time.Since(told.at) > quiet {
		r.Log.Error("the decision log's spool is full; a gap is recorded instead", "lost", lost-told.lost)
		told.lost, told.at = lost, time.Now()
	}
}
