// Package recorder takes the broker's decisions into the write-ahead log, and from there into the database.
//
// Two goroutines share the work, so that a database that hangs holds up neither the broker nor the disk. The cutter
// makes a batch each second and offers it to the shipper. If that has not stored it within moments, the cutter puts
// it in the backlog, where the shipper finds it later.
package recorder

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/controlplane/internal/wal"
	"github.com/telos-mqtt/telos/policies"
)

// Config is what a Recorder is made from.
type Config struct {
	DataDir  string
	Node     string
	Disabled bool   // it only stores what an earlier run has left
	Hold     bool   // past the limit, hold deliveries instead of losing their record
	Limit    uint64 // of the bytes that wait for the database
	Store    *store.Store
	Log      *slog.Logger
	// Stored is told of each batch that this node has added to the log.
	Stored func(*store.Part)
}

// Recorder is safe for concurrent use.
type Recorder struct {
	Config
	ring    *wal.Ring
	backlog *wal.Backlog // of the ring's run

	room  atomic.Uint64 // what the backlog leaves of the limit
	stuck atomic.Bool   // the database is not keeping up
	lost  atomic.Uint64 // decisions, since the start

	wakeCutter, wakeShipper chan struct{}
	cutter                  cutter
	shipper                 shipper

	running context.Context // ends with Close
	stop    context.CancelFunc
	workers sync.WaitGroup
}

var frames = sync.Pool{New: func() any { return new([]byte) }}

// Record adds decisions to the write-ahead log, or else to a gap. It keeps nothing of them, and never waits for a disk
// or the database.
func (r *Recorder) Record(decisions []policies.Decision) { r.record(decisions, false) }

// RecordAhead is Record for deliveries that have yet to be made. It returns false if they must not be, since it cannot
// record them and is to hold deliveries. That is rare, because Held is true well before.
func (r *Recorder) RecordAhead(decisions []policies.Decision) bool {
	return r.record(decisions, r.Hold)
}

func (r *Recorder) record(decisions []policies.Decision, mayRefuse bool) bool {
	if r.Disabled {
		return true
	}
	frame := frames.Get().(*[]byte)
	defer frames.Put(frame)
	for len(decisions) > 0 {
		var rest []policies.Decision
		*frame, rest = wal.NewFrame(*frame, decisions)
		taken := decisions[:len(decisions)-len(rest)]
		if r.ring.Append(*frame, r.mostFor(taken, len(*frame))) != nil {
			if mayRefuse && slices.ContainsFunc(taken, isDelivered) {
				// The deliveries are called off, but the denials among them stand.
				r.record(slices.DeleteFunc(slices.Clone(decisions), isDelivered), false)
				return false
			}
			r.lose(taken)
		}
		decisions = rest
	}
	if r.ring.Used() >= min(batchBytes, r.Limit/8) && !r.cutter.hurried.Load() {
		r.cutter.hurried.Store(true)
		wake(r.wakeCutter)
	}
	return true
}

func isDelivered(d policies.Decision) bool { return d.Allowed && d.Kind == policies.DecidedDelivery }

// mostFor returns how full the ring may get for a frame. The limit applies only while the database does not keep up.
// Holding does not stop denials and refusals, so they get as much room again, but never the last that deliveries need.
func (r *Recorder) mostFor(decisions []policies.Decision, frameBytes int) uint64 {
	const padding = 3
	size := r.ring.Size()
	switch room := r.room.Load(); {
	case !r.stuck.Load():
		return size
	case r.Hold && slices.ContainsFunc(decisions, isDelivered):
		return size
	case r.Hold:
		return min(2*r.Limit-min(r.backlog.Bytes(), 2*r.Limit), size/4*3)
	case room == 0:
		return 0
	default:
		return room + uint64(frameBytes) + padding
	}
}

func (r *Recorder) lose(decisions []policies.Decision) {
	var loss wal.Loss
	for i := range decisions {
		d := &decisions[i]
		loss.Add(wal.Loss{Count: d.Count, From: d.First.UnixMicro(), Until: d.Last.UnixMicro()})
	}
	r.ring.Lose(loss)
	r.lost.Add(loss.Count)
}

// Held reports whether deliveries must wait: at the limit if the Recorder is to hold them, and in any case for the
// moment that a busy machine needs to empty the ring.
func (r *Recorder) Held() bool {
	used, half := r.ring.Used(), r.ring.Size()/2
	if r.Disabled || !r.stuck.Load() {
		return !r.Disabled && used >= half
	}
	room := r.room.Load()
	if r.Hold {
		return used >= min(room, half)
	}
	return used >= half && used < room && !r.shipper.unspillable.Load()
}

// Waiting returns the bytes that the database does not have yet.
func (r *Recorder) Waiting() uint64 { return r.ring.Used() + r.backlogBytes() }

// Lost returns how many decisions have found no room since the start.
func (r *Recorder) Lost() uint64 { return r.lost.Load() }

// Volatile returns why the write-ahead log is in memory alone, or nil.
func (r *Recorder) Volatile() error { return r.ring.Volatile }

// Run names this node's write-ahead log.
func (r *Recorder) Run() string { return r.backlog.Run() }

func wake(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
