package recorder

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/controlplane/internal/wal"
)

const (
	retryInterval = time.Second
	// idleInterval is how often an idle node notes that it is alive, which bounds the gap after a power cut.
	idleInterval = 30 * time.Second
)

// shipper stores batches.
type shipper struct {
	offered     atomic.Pointer[offer]
	unspillable atomic.Bool // the backlog refused the batch on offer

	// These belong to the goroutine that ships.
	progress store.Progress
	head     *logged.Link // where the log ended after the last batch, unless other nodes write to it too
	lastEnd  logged.Link

	mu        sync.Mutex // guards the fields below
	backlogs  []*wal.Backlog
	positions map[string]uint64 // how much of each run is stored
	attempts  uint64            // begun
	failed    uint64            // the last attempt, if it failed
	cause     error
	changed   chan struct{} // closed when any of these has
}

func (s *shipper) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
}

func (r *Recorder) backlogBytes() (bytes uint64) {
	r.shipper.mu.Lock()
	defer r.shipper.mu.Unlock()
	for _, b := range r.shipper.backlogs {
		bytes += b.Bytes()
	}
	return bytes
}

// takeStock brings what Record and Held go by up to date.
func (r *Recorder) takeStock() {
	s := &r.shipper
	s.mu.Lock()
	defer s.mu.Unlock()
	var waiting uint64
	for _, b := range s.backlogs {
		waiting += b.Bytes()
	}
	r.room.Store(r.Limit - min(waiting, r.Limit))
	r.stuck.Store(s.cause != nil || waiting > 0 || s.unspillable.Load())
}

func (r *Recorder) keepShipping() {
	s := &r.shipper
	for {
		var attempt uint64
		s.update(func() { s.attempts++; attempt = s.attempts })
		err := r.shipAll(r.running)
		if r.running.Err() != nil {
			return
		}
		switch {
		case err != nil && s.cause == nil:
			r.Log.Warn("the decision log cannot be written; decisions wait in the data folder", "error", err)
		case err == nil && s.cause != nil:
			r.Log.Info("the decision log is written again")
		}
		s.update(func() {
			s.cause = err
			if err != nil {
				s.failed = attempt
			}
		})
		r.takeStock()
		select {
		case <-r.wakeShipper:
		case <-time.After(retryInterval):
		case <-r.running.Done():
			return
		}
	}
}

// shipAll stores all that waits, oldest first.
func (r *Recorder) shipAll(ctx context.Context) error {
	s := &r.shipper
	for {
		// Read first, so that all that came before them is in the backlog by the time that is looked at.
		released, offered := r.ring.Released(), s.offered.Load()
		oldest := s.backlogs[0]
		stretch, waits := oldest.First()
		var err error
		switch {
		case waits && stretch.To <= r.position(oldest.Run()):
			oldest.DropFirst()
			r.takeStock()
		case waits:
			err = r.shipFile(ctx, oldest, stretch)
		case oldest != r.backlog:
			err = r.Store.EndRun(ctx, oldest.Run())
			if err == nil {
				s.update(func() { s.backlogs = s.backlogs[1:] })
			}
		case offered != nil:
			err = r.ship(ctx, r.Run(), offered.Stretch, offered.data)
			if err == nil {
				s.offered.CompareAndSwap(offered, nil)
				s.unspillable.Store(false)
				close(offered.stored)
				if r.stuck.Load() {
					wake(r.wakeCutter)
				}
			}
		case released > r.position(r.Run()):
			err = r.shipGap(ctx, r.Run(), released, missingStretch)
		default:
			return r.noteAlive(ctx)
		}
		if err != nil {
			return err
		}
	}
}

func (r *Recorder) shipFile(ctx context.Context, b *wal.Backlog, stretch wal.Stretch) error {
	data, err := os.ReadFile(b.Path(stretch))
	// Any other failure may pass, or be put right, so the file waits.
	gone := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EIO)
	if err == nil {
		err = r.ship(ctx, b.Run(), stretch, data)
	}
	if gone || errors.Is(err, logged.ErrDamaged) {
		name := Folder + "/" + filepath.Base(b.Path(stretch))
		err = r.shipGap(ctx, b.Run(), stretch.To,
			fmt.Sprintf("the file %s of the write-ahead log cannot be read", name))
	}
	return err
}

func (r *Recorder) position(run string) uint64 {
	r.shipper.mu.Lock()
	defer r.shipper.mu.Unlock()
	return r.shipper.positions[run]
}

// ship stores a batch, unless it is stored. If a stretch before it is missing, a gap says so first.
func (r *Recorder) ship(ctx context.Context, run string, stretch wal.Stretch, data []byte) error {
	switch position := r.position(run); {
	case stretch.To <= position:
		return nil
	case stretch.From > position:
		if err := r.shipGap(ctx, run, stretch.From, missingStretch); err != nil {
			return err
		}
	}
	return r.store(ctx, run, stretch.To, data)
}

const missingStretch = "a part of the write-ahead log is in neither the data folder nor the database"

// shipGap stores a gap in place of all of a run up to position.
func (r *Recorder) shipGap(ctx context.Context, run string, position uint64, detail string) error {
	gap := logged.NewGap(logged.GapDamaged, r.shipper.progress.CompleteUntil, time.Now(), detail)
	gap.Node = r.Node
	r.Log.Error("the decision log has a gap", "cause", detail)
	return r.store(ctx, run, position, batch.Encode(logged.TableOf(gap)))
}

func (r *Recorder) store(ctx context.Context, run string, position uint64, data []byte) error {
	s := &r.shipper
	if s.cause != nil {
		// While the database is away, hashing the same batch each second would be for nothing.
		s.head = nil
	}
	part, err := store.NewBatch(data, s.head)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 4*store.Timeout)
	defer cancel()
	added, err := r.Store.AppendBatch(ctx, r.Node, run, position, part)
	if err != nil {
		return err
	}
	if added {
		s.head = nil
		if part.Before == s.lastEnd {
			s.head = &s.lastEnd
		}
		s.lastEnd = part.End
		if part.Gaps == 0 && part.Latest > s.progress.CompleteUntil.UnixMicro() {
			s.progress.CompleteUntil = micros(part.Latest)
		}
		r.Stored(part)
	}
	s.update(func() { s.positions[run] = max(s.positions[run], position) })
	return nil
}

func (r *Recorder) noteAlive(ctx context.Context) error {
	now := time.Now()
	if r.Disabled || r.ring.Used() > 0 || now.Sub(r.shipper.progress.CompleteUntil) < idleInterval {
		return nil
	}
	return r.noteState(ctx, store.NodeRecording, now)
}

// noteState stores how this node stands, with the rows that explain it.
func (r *Recorder) noteState(
	ctx context.Context, state store.NodeState, complete time.Time, rows ...*logged.Decision,
) error {
	r.shipper.progress.Batch++ // also if this fails, since it may have been committed all the same
	next := r.shipper.progress
	next.State, next.CompleteUntil = state, complete
	ctx, cancel := context.WithTimeout(ctx, 4*store.Timeout)
	defer cancel()
	err := r.Store.AppendDecisions(ctx, &store.Batch{Progress: next, Rows: rows})
	if err == nil {
		r.shipper.progress = next
	}
	return err
}

// Flush returns once the database has all that was recorded before the call, or has failed to take it.
func (r *Recorder) Flush(ctx context.Context) error {
	err := r.flushTo(ctx, r.ring.Written())
	if err != nil {
		return err
	}
	// What was lost becomes a gap only now that the database takes rows again.
	err = r.ring.Account()
	if err != nil {
		return err
	}
	return r.flushTo(ctx, r.ring.Accounted())
}

func (r *Recorder) flushTo(ctx context.Context, position uint64) error {
	const again = 100 * time.Millisecond
	s := &r.shipper
	s.mu.Lock()
	before := s.attempts
	s.mu.Unlock()
	for asked := false; ; asked = true {
		s.mu.Lock()
		stored, settled := s.positions[r.Run()], len(s.backlogs) == 1
		failed, cause, changed := s.failed > before, s.cause, s.changed
		s.mu.Unlock()
		switch {
		case settled && stored >= position:
			return nil
		case failed && cause != nil:
			return cause
		case !asked:
			wake(r.wakeCutter)
			wake(r.wakeShipper)
		}
		select {
		case <-changed:
		case <-time.After(again):
			wake(r.wakeCutter)
		case <-ctx.Done():
			return ctx.Err()
		case <-r.running.Done():
			return r.running.Err()
		}
	}
}
