package journal

import (
	"bytes"
	"errors"
	"os"
	"sync"
	"time"
)

// scrubStep is how much of the file is dealt with at a time, and so the most that a write waits behind.
const scrubStep = 2 << 20

var errStopped = errors.New("the broker has stopped")

// scrubber overwrites the file's free pages, which keep what was deleted or replaced until they are used again. It
// touches no page that the last commit leads to, so a crash at any moment loses nothing, and it needs no new space.
type scrubber struct {
	file     *os.File // bbolt's own
	pageSize int
	asked    chan struct{} // holds one request, while next is waiting for its pass
	ended    chan struct{}

	// readers is read-locked around every read transaction, since one may still use pages that have become free.
	readers sync.RWMutex
	// copiers is the same for Copy, which takes long. Waiting for it under readers would hold up short reads.
	copiers sync.RWMutex

	mu   sync.Mutex    // guards next
	next chan struct{} // closed after the next pass that begins
}

// Scrub makes all that has been deleted or replaced so far unreadable in the file, in the background. The channel is
// closed once that is on disk. A failure is logged and tried again. If Close or a crash interrupts it, the next Open
// starts it again.
func (j *Journal) Scrub() <-chan struct{} {
	s := &j.scrubber
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
		s.asked <- struct{}{}
	}
	return s.next
}

func (j *Journal) runScrubber() {
	s := &j.scrubber
	defer close(s.ended)
	for {
		select {
		case <-j.stop:
			return
		case <-s.asked:
		}
		s.mu.Lock()
		done := s.next
		s.next = nil
		s.mu.Unlock()
		if !j.scrubUntilDone() {
			return
		}
		close(done)
	}
}

// scrubUntilDone reports false if the Journal is closed first.
func (j *Journal) scrubUntilDone() bool {
	for attempt := 0; ; attempt++ {
		err := j.scrubFile()
		if err == nil {
			return true
		}
		if attempt == 0 && !errors.Is(err, errStopped) {
			j.log.Error("cannot overwrite deleted messages; trying again", "file", j.db.Path(), "error", err)
		}
		select {
		case <-j.stop:
			return false
		case <-time.After(retryPause):
		}
	}
}

// scrubFile makes one pass. Commits go on between its steps: a page that one of them takes is written whole.
func (j *Journal) scrubFile() error {
	err := j.awaitWritesSoFar()
	if err != nil {
		return err
	}
	file := j.scrubber.file
	// A process that was killed may have left its last commit unsynced, and the one before it needs the free pages.
	err = file.Sync()
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	buffer := make([]byte, min(scrubStep, info.Size()))
	for offset := int64(0); offset < info.Size(); offset += scrubStep {
		select {
		case <-j.stop:
			return errStopped
		default:
		}
		err = j.scrubPart(buffer[:min(scrubStep, info.Size()-offset)], offset)
		if err != nil {
			return err
		}
	}
	return nil
}

func (j *Journal) awaitWritesSoFar() error {
	j.mu.Lock()
	ticket := j.open
	if len(j.pending) == 0 && len(j.flushers) == 0 {
		ticket--
	}
	j.mu.Unlock()
	result := make(chan error, 1)
	j.Notify(ticket, func(err error) { result <- err })
	select {
	case err := <-result:
		return err
	case <-j.stop:
		return errStopped
	}
}

// scrubPart deals with as much of the file at offset as buffer holds.
func (j *Journal) scrubPart(buffer []byte, offset int64) error {
	file := j.scrubber.file
	_, err := file.ReadAt(buffer, offset)
	if err != nil {
		return err
	}
	wrote, err := j.zeroFreePages(buffer, offset)
	if err != nil || !wrote {
		return err
	}
	return file.Sync() // or the next commit would have all the zeros to flush
}

// zeroFreePages overwrites the free pages of part, which was read at offset. It leaves those that are blank already,
// and so fills no hole in the file.
func (j *Journal) zeroFreePages(part []byte, offset int64) (wrote bool, err error) {
	j.scrubber.copiers.Lock()
	defer j.scrubber.copiers.Unlock()
	j.scrubber.readers.Lock()
	defer j.scrubber.readers.Unlock()
	tx, err := j.db.Begin(true) // it keeps commits out
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, tx.Rollback()) }()
	defer unmapPages(tx)
	size := j.scrubber.pageSize
	zeros := make([]byte, size)
	for at := 0; at < len(part); at += size {
		page, place := part[at:min(at+size, len(part))], offset+int64(at)
		if bytes.Equal(page, zeros[:len(page)]) {
			continue
		}
		// There is no info on a page past the last in use, which a commit that failed may have written.
		info, err := tx.Page(int(place / int64(size)))
		if err == nil && (info == nil || info.Type == "free") {
			_, err = j.scrubber.file.WriteAt(zeros[:len(page)], place)
			wrote = true
		}
		if err != nil {
			return wrote, err
		}
	}
	return wrote, nil
}
