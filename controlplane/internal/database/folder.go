package database

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// LockFolder makes dir if need be and keeps other processes out of it, until
// the result is closed or this process ends.
func LockFolder(dir string) (io.Closer, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("the data folder: %w", err)
	}
	// On NFS, only a file that is open for writing can be locked.
	lock := flock.New(filepath.Join(dir, "lock"), flock.SetFlag(os.O_CREATE|os.O_RDWR), flock.SetPermissions(0o600))
	locked, err := lock.TryLock()
	if _, cannotOpen := errors.AsType[*fs.PathError](err); cannotOpen {
		return nil, fmt.Errorf("the data folder: %w", err)
	}
	if !locked {
		return nil, fmt.Errorf("the data folder %s cannot be locked: %w", dir, cmp.Or(err, ErrInUse))
	}
	return lock, nil
}
