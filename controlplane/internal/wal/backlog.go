package wal

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"

	"github.com/telos-mqtt/telos/controlplane/internal/durable"
	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

// leftFree is the part of the disk that a Backlog leaves to sessions and the database, however high its limit.
const leftFree = 256 << 20

// Stretch is a part of a run, between two positions.
type Stretch struct{ From, To uint64 }

// Backlog is the batches that wait in files for the database, oldest first. Its methods may be called concurrently.
type Backlog struct {
	dir, run string

	mu    sync.Mutex // guards the fields below
	files []backlogFile
	bytes uint64
}

type backlogFile struct {
	Stretch
	bytes uint64
}

var backlogName = regexp.MustCompile(`^([A-Z2-7]{26})-([0-9a-f]{16})-([0-9a-f]{16})\.batch$`)

// IsBatchFile reports whether a Backlog would give a file this name.
func IsBatchFile(name string) bool { return backlogName.MatchString(name) }

// OpenBacklogs returns what waits in dir, for each run. It removes what a crash has left half written.
func OpenBacklogs(dir string) (map[string]*Backlog, error) {
	entries, err := os.ReadDir(dir) // in the order of their names, and so of their positions
	backlogs := map[string]*Backlog{}
	for _, entry := range entries {
		parts := backlogName.FindStringSubmatch(entry.Name())
		if parts == nil {
			if durable.IsDraft(entry.Name()) {
				_ = os.Remove(filepath.Join(dir, entry.Name())) // the Ring still has what it was to hold
			}
			continue
		}
		info, err := entry.Info()
		if err != nil {
			return nil, err
		}
		from, _ := strconv.ParseUint(parts[2], 16, 64) // the pattern has checked both
		to, _ := strconv.ParseUint(parts[3], 16, 64)
		if backlogs[parts[1]] == nil {
			backlogs[parts[1]] = NewBacklog(dir, parts[1])
		}
		backlogs[parts[1]].list(Stretch{from, to}, info.Size())
	}
	return backlogs, err
}

// NewBacklog returns an empty one.
func NewBacklog(dir, run string) *Backlog { return &Backlog{dir: dir, run: run} }

// Run names the run that the batches are of.
func (b *Backlog) Run() string { return b.run }

// Path returns the file of a batch.
func (b *Backlog) Path(s Stretch) string {
	return filepath.Join(b.dir, fmt.Sprintf("%s-%016x-%016x.batch", b.run, s.From, s.To))
}

func (b *Backlog) list(s Stretch, size int64) {
	const block = 4096
	b.mu.Lock()
	defer b.mu.Unlock()
	file := backlogFile{s, uint64(size+block-1) &^ (block - 1)}
	b.files, b.bytes = append(b.files, file), b.bytes+file.bytes
}

// Add returns once the batch is on the disk.
func (b *Backlog) Add(s Stretch, data []byte) error {
	if free, known := diskfull.FreeBytes(b.dir); known && free < leftFree+int64(len(data)) {
		return fmt.Errorf("the disk of %s has only %d bytes free", b.dir, free)
	}
	if err := durable.WriteFile(b.Path(s), data, 0o600); err != nil {
		return err
	}
	b.list(s, int64(len(data)))
	return nil
}

// First returns the oldest batch's stretch, if there is one.
func (b *Backlog) First() (Stretch, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.files) == 0 {
		return Stretch{}, false
	}
	return b.files[0].Stretch, true
}

// End returns the position after the newest batch, or 0.
func (b *Backlog) End() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.files) == 0 {
		return 0
	}
	return b.files[len(b.files)-1].To
}

// Bytes returns the room that the files take on the disk.
func (b *Backlog) Bytes() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.bytes
}

// DropFirst removes the oldest batch.
func (b *Backlog) DropFirst() {
	b.mu.Lock()
	first := b.files[0]
	b.files, b.bytes = b.files[1:], b.bytes-first.bytes
	b.mu.Unlock()
	_ = os.Remove(b.Path(first.Stretch)) // the next start finds that the database has it, and tries again
}
