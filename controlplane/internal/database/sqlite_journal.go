package database

import (
	"context"
	"time"
)

// SQLite writes to a journal, and copies that into the database file once it is long. It cannot while a backup or a
// report reads, and the first commit afterwards would copy all that has piled up, which may be a withdrawal's. So a
// server's commits never copy. A goroutine does, and holds up the writers only for the last few pages.
const (
	noCopyOnCommit = "&_pragma=wal_autocheckpoint(0)"
	longJournal    = 1000 // pages, as SQLite has it
	fewPages       = 256
	journalRest    = 50 * time.Millisecond
)

// journalKeeper is the goroutine that keeps SQLite's journal short.
type journalKeeper struct {
	db      *DB
	conn    *PinnedConn
	written chan struct{}
	stop    func()
}

func (db *DB) keepJournal() *journalKeeper {
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	k := &journalKeeper{db: db, conn: db.Pin(NoClaim), written: make(chan struct{}, 1), stop: func() {
		cancel()
		<-stopped
	}}
	go func() {
		defer close(stopped)
		defer k.conn.Disconnect()
		k.run(ctx)
	}()
	return k
}

func (k *journalKeeper) noteWrite() {
	select {
	case k.written <- struct{}{}:
	default:
	}
}

func (k *journalKeeper) run(ctx context.Context) {
	for {
		select {
		case <-k.written:
		case <-ctx.Done():
			return
		}
		select {
		case <-time.After(journalRest):
		case <-ctx.Done():
			return
		}
		_ = k.shorten(ctx) // the journal keeps all that it has, and the next write brings another attempt
	}
}

// shorten copies a long journal, so that the next writer starts it afresh.
func (k *journalKeeper) shorten(ctx context.Context) error {
	const mostPasses = 3
	pages, left, err := k.checkpoint(ctx, "NOOP")
	if err != nil || pages < longJournal || left == 0 {
		return err
	}
	for pass := 0; pass < mostPasses && left > fewPages; pass++ {
		_, left, err = k.checkpoint(ctx, "PASSIVE")
		if err != nil || left > fewPages { // somebody is still reading an old version
			return err
		}
		_, left, err = k.checkpoint(ctx, "NOOP")
		if err != nil {
			return err
		}
	}
	k.db.writing.Lock()
	defer k.db.writing.Unlock()
	_, _, err = k.checkpoint(ctx, "PASSIVE")
	return err
}

// checkpoint returns how many pages the journal had when it began, and how many of those are still to be copied.
func (k *journalKeeper) checkpoint(ctx context.Context, mode string) (pages, left int, err error) {
	if err := k.conn.Connect(ctx); err != nil {
		return 0, 0, err
	}
	var busy, copied int
	err = k.conn.conn.QueryRowContext(ctx, "PRAGMA wal_checkpoint("+mode+")").Scan(&busy, &pages, &copied)
	if err != nil {
		k.conn.Disconnect()
	}
	return pages, pages - copied, err
}
