package journal

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
)

// Table is a key space.
type Table byte

// Ticket names a group of writes. Later groups have higher tickets; 0 is always durable.
type Ticket uint64

const retryPause = 250 * time.Millisecond

// Journal applies writes in the background, each group in one bbolt
// transaction. A group that fails is kept and tried again with the next, so
// the file always holds a state that the callers really passed through.
type Journal struct {
	db         *bolt.DB
	encryption *encryption
	mapped     atomic.Int64 // bytes that Get has read since the file's pages were last unmapped
	log        *slog.Logger
	wake       chan struct{}
	stop       chan struct{}
	stopped    chan struct{}
	durable    atomic.Uint64
	failure    atomic.Pointer[error]

	scrubber scrubber

	// together is read-locked by callers whose writes must share a group. It is taken before any other lock.
	together sync.RWMutex

	mu       sync.Mutex        // guards the fields below
	pending  map[string][]byte // by table and key; nil deletes
	open     Ticket            // of pending
	waiters  []waiter
	flushers []Flusher // to be called before pending is written
	// writing is the group being written, which joins pending again if that fails.
	writing map[string][]byte
	// flushed is the size of what Flushers have put into groups that are not on disk yet.
	flushed atomic.Int64
}

type waiter struct {
	ticket Ticket
	done   func(error)
}

// Open opens or makes the file at path. It refuses a file in a format version that it does not know, one that is
// encrypted with another key, and one that another process has open.
func Open(path string, o Options) (*Journal, error) {
	f, err := prepare(path, o)
	if err != nil {
		return nil, err
	}
	j := &Journal{
		db: f.db, encryption: f.encryption, log: o.Log, pending: map[string][]byte{}, open: 1,
		wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
		scrubber: scrubber{
			file: f.handle, pageSize: f.db.Info().PageSize, asked: make(chan struct{}, 1), ended: make(chan struct{}),
		},
	}
	go j.run()
	go j.runScrubber()
	j.Scrub()
	return j, nil
}

// Put sets a key to value, which must not be nil and is the Journal's from now on.
func (j *Journal) Put(table Table, key, value []byte) Ticket {
	name := string(append([]byte{byte(table)}, key...))
	j.mu.Lock()
	defer j.mu.Unlock()
	j.pending[name] = value
	if len(j.pending) == 1 {
		j.wakeWriter()
	}
	return j.open
}

func (j *Journal) wakeWriter() {
	select {
	case j.wake <- struct{}{}:
	default:
	}
}

// Flusher gathers changes itself, so that many of them become one write.
type Flusher interface {
	// Flush is called once for each FlushLater, while no work of Together or Alone runs. All that it puts is in the
	// group whose ticket FlushLater returned. A nil value deletes.
	Flush(put func(table Table, key, value []byte))
}

// FlushLater has f flushed into the next group.
func (j *Journal) FlushLater(f Flusher) Ticket {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.flushers = append(j.flushers, f)
	j.wakeWriter()
	return j.open
}

// Flushed returns how many bytes from Flushers are on their way to the disk.
func (j *Journal) Flushed() int64 { return j.flushed.Load() }

func (j *Journal) putFlushed(table Table, key, value []byte) {
	j.mu.Lock()
	defer j.mu.Unlock()
	name := string(nameOf(table, key))
	j.flushed.Add(int64(len(value) - len(j.writing[name])))
	j.writing[name] = value
}

// Delete removes a key.
func (j *Journal) Delete(table Table, key []byte) Ticket { return j.Put(table, key, nil) }

// Together puts all writes made during work into one group. work must not wait for a Ticket.
func (j *Journal) Together(work func()) {
	j.together.RLock()
	defer j.together.RUnlock()
	work()
}

// Alone is Together for work that must not overlap with any other call of either.
func (j *Journal) Alone(work func()) {
	j.together.Lock()
	defer j.together.Unlock()
	work()
}

// Pending returns how many writes are not on disk yet.
func (j *Journal) Pending() int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.pending) + len(j.writing)
}

// Durable reports whether the writes of ticket are on disk.
func (j *Journal) Durable(ticket Ticket) bool { return uint64(ticket) <= j.durable.Load() }

// Err returns why the last group failed, or nil if it did not.
func (j *Journal) Err() error {
	if failure := j.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Notify calls done, from another goroutine, once ticket is durable or an
// attempt to make it so has failed. done must not wait.
func (j *Journal) Notify(ticket Ticket, done func(error)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := j.Err(); j.Durable(ticket) {
		go done(nil)
	} else if err != nil {
		go done(err)
	} else {
		j.waiters = append(j.waiters, waiter{ticket, done})
	}
}

// Wait is Notify for a caller that can wait.
func (j *Journal) Wait(ticket Ticket) error {
	if j.Durable(ticket) {
		return nil
	}
	result := make(chan error, 1)
	j.Notify(ticket, func(err error) { result <- err })
	return <-result
}

// Close writes what is pending and closes the file.
func (j *Journal) Close() error {
	close(j.stop)
	<-j.stopped
	<-j.scrubber.ended
	err := j.commit()
	j.settle(0, errStopped)
	return errors.Join(err, j.db.Close())
}

func (j *Journal) run() {
	defer close(j.stopped)
	for {
		var retry <-chan time.Time
		wake, wasFailing := j.wake, j.Err() != nil
		if wasFailing {
			wake, retry = nil, time.After(retryPause)
		}
		select {
		case <-j.stop:
			return
		case <-wake:
		case <-retry:
		}
		switch err := j.commit(); {
		case err != nil && !wasFailing:
			j.log.Error("cannot write to disk; refusing whatever must be stored", "file", j.db.Path(), "error", err)
		case err == nil && wasFailing:
			j.log.Info("writing to disk works again", "file", j.db.Path())
		}
	}
}

func (j *Journal) commit() error {
	j.together.Lock()
	j.mu.Lock()
	group, ticket, flushers := j.pending, j.open, j.flushers
	j.pending, j.open, j.flushers, j.writing = map[string][]byte{}, ticket+1, nil, group
	j.mu.Unlock()
	for _, f := range flushers {
		f.Flush(j.putFlushed)
	}
	j.together.Unlock()

	var err error
	if len(group) > 0 {
		err = j.db.Update(func(tx *bolt.Tx) error { return apply(tx, group, j.encryption) })
	}
	j.mu.Lock()
	j.writing = nil
	if err != nil {
		maps.Copy(group, j.pending)
		j.pending = group
	} else {
		j.flushed.Store(0)
	}
	j.mu.Unlock()
	j.settle(ticket, err)
	return err
}

// settle records how the attempt at ticket ended, and tells those who wait.
func (j *Journal) settle(ticket Ticket, err error) {
	var due []waiter
	j.mu.Lock()
	if err != nil {
		j.failure.Store(&err)
	} else {
		j.durable.Store(uint64(ticket))
		j.failure.Store(nil)
	}
	j.waiters = slices.DeleteFunc(j.waiters, func(w waiter) bool {
		if err == nil && w.ticket > ticket {
			return false
		}
		due = append(due, w)
		return true
	})
	j.mu.Unlock()
	if len(due) > 0 {
		go func() {
			for _, w := range due {
				w.done(err)
			}
		}()
	}
}

// apply writes in key order, which is what a B+tree does fastest.
func apply(tx *bolt.Tx, group map[string][]byte, e *encryption) (err error) {
	var (
		bucket *bolt.Bucket
		table  byte
	)
	for _, name := range slices.Sorted(maps.Keys(group)) {
		if bucket == nil || name[0] != table {
			bucket, err = tx.CreateBucketIfNotExists([]byte(name[:1]))
			if err != nil {
				return err
			}
			table, bucket.FillPercent = name[0], 0.9
		}
		whole, stored := []byte(name), group[name]
		if stored != nil {
			stored = e.encrypt(whole, stored)
		}
		err = storeValue(bucket, whole[1:], stored)
		if err != nil {
			return err
		}
	}
	return nil
}
