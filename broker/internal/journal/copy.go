package journal

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

// bytesPerCommit bounds the memory that copying a file takes.
const bytesPerCommit = 16 << 20

// Copy returns a file with all that is durable now, for the caller to read and close.
func (j *Journal) Copy() (io.ReadCloser, error) {
	j.scrubber.copiers.RLock()
	defer j.scrubber.copiers.RUnlock()
	used, _ := usage(j.db)
	free, known := diskfull.FreeBytes(filepath.Dir(j.db.Path()))
	if known && free < used {
		return nil, fmt.Errorf("no space left on device for a copy of %s: it needs %d MiB, and %d MiB are free",
			j.db.Path(), used>>20+1, free>>20)
	}
	return copyOf(j.db)
}

// CopyFile is Copy for a file that no Journal has open.
func CopyFile(path string) (io.ReadCloser, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, ReadOnly: true})
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	defer db.Close()
	return copyOf(db)
}

// copyOf goes by way of a scratch file, since a read transaction that waited
// for a slow reader would keep the store from growing. It copies keys and not
// pages, since free pages still hold deleted messages.
func copyOf(source *bolt.DB) (io.ReadCloser, error) {
	file, err := os.CreateTemp(filepath.Dir(source.Path()), "copy-*.tmp")
	if err != nil {
		return nil, err
	}
	target, err := bolt.Open(file.Name(), 0o600, &bolt.Options{NoSync: true})
	if err == nil {
		// Where an open file can be removed, not even a crash leaves this one behind.
		_ = os.Remove(file.Name())
		target.AllocSize = 1 << 20
		err = errors.Join(bolt.Compact(target, source, bytesPerCommit), target.Close(),
			source.View(func(tx *bolt.Tx) error { unmapPages(tx); return nil }))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("copy %s: %w", source.Path(), err), scratch{file}.Close())
	}
	return scratch{file}, nil
}

// scratch is a file that goes when it is closed.
type scratch struct{ *os.File }

func (s scratch) Close() error {
	defer os.Remove(s.Name())
	return s.File.Close()
}
