package journal

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	bolt "go.etcd.io/bbolt"
)

// Copy returns a file with all that is durable now, for the caller to read and close.
func (j *Journal) Copy() (io.ReadCloser, error) {
	j.scrubber.readers.RLock()
	defer j.scrubber.readers.RUnlock()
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
	const bytesPerCommit = 16 << 20
	file, err := os.CreateTemp(filepath.Dir(source.Path()), "copy-*.tmp")
	if err != nil {
		return nil, err
	}
	target, err := bolt.Open(file.Name(), 0o600, &bolt.Options{NoSync: true})
	if err == nil {
		// Where an open file can be removed, not even a crash leaves this one behind.
		_ = os.Remove(file.Name())
		target.AllocSize = 1 << 20
		err = errors.Join(bolt.Compact(target, source, bytesPerCommit), target.Close())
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
