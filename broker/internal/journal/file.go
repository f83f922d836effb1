package journal

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	metaBucket     = "meta"
	versionKey     = "version"
	fingerprintKey = "key"
)

// Options say how a file is opened.
type Options struct {
	Version string   // of the format
	Earlier []string // versions whose files are valid files of Version as they are
	// Key encrypts the values; without it they are stored as they are. A file that has no key, or has OldKey, is
	// converted.
	Key, OldKey []byte
	Log         *slog.Logger
}

// These say that the file is encrypted, and cannot be opened with the keys in Options.
var (
	ErrNoKey    = errors.New("its messages are encrypted, and no key is given")
	ErrWrongKey = errors.New("its messages are encrypted with another key")
)

// openFile is a bbolt database with what its values are encrypted under.
type openFile struct {
	db         *bolt.DB
	handle     *os.File // bbolt's own
	encryption *encryption
}

// prepare opens the file at path, and leaves it in the version and under the key that o asks for.
func prepare(path string, o Options) (openFile, error) {
	wanted, err := newEncryption(o.Key)
	if err != nil {
		return openFile{}, err
	}
	f, err := openBolt(path)
	if err != nil {
		return f, err
	}
	err = f.check(o, wanted)
	if err != nil {
		return f, errors.Join(fmt.Errorf("%s: %w", path, err), f.db.Close())
	}
	if f.encryption != wanted || f.mostlyEmpty() {
		f, err = f.replace(wanted, o)
		if err != nil {
			return f, err
		}
	}
	wipeLeftovers(path, o.Log)
	return f, nil
}

func openBolt(path string) (f openFile, err error) {
	options := bolt.Options{
		Timeout: time.Second, FreelistType: bolt.FreelistMapType, NoFreelistSync: true, InitialMmapSize: addressSpace,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			f.handle, err = os.OpenFile(name, flag, mode)
			return f.handle, err
		},
	}
	f.db, err = bolt.Open(path, 0o600, &options)
	if err != nil && !errors.Is(err, bolterrors.ErrTimeout) {
		options.InitialMmapSize = 0 // the process may be limited to less address space
		f.db, err = bolt.Open(path, 0o600, &options)
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return f, fmt.Errorf("%s is in use by another Telos process", path)
	} else if err != nil {
		return f, fmt.Errorf("open %s: %w", path, err)
	}
	f.db.AllocSize = 1 << 20
	return f, f.db.View(func(tx *bolt.Tx) error {
		unmapPages(tx) // bbolt has visited every leaf to find the free pages
		return nil
	})
}

// check finds the file's key and stamps its version. It writes nothing to a file that it refuses, nor to one that has
// its version, which therefore opens on a full disk.
func (f *openFile) check(o Options, wanted *encryption) error {
	var (
		version     string
		fingerprint []byte
	)
	err := f.db.View(func(tx *bolt.Tx) error {
		if meta := tx.Bucket([]byte(metaBucket)); meta != nil {
			version, fingerprint = string(meta.Get([]byte(versionKey))), bytes.Clone(meta.Get([]byte(fingerprintKey)))
		}
		return nil
	})
	old, badKey := newEncryption(o.OldKey)
	switch {
	case err != nil || badKey != nil:
		return errors.Join(err, badKey)
	case version != "" && version != o.Version && !slices.Contains(o.Earlier, version):
		return fmt.Errorf("the file has format version %q and this Telos reads %q; use the release that wrote it, or "+
			"a later one", version, o.Version)
	case version == "" || bytes.Equal(fingerprint, wanted.fingerprint()):
		f.encryption = wanted
	case fingerprint == nil:
	case bytes.Equal(fingerprint, old.fingerprint()):
		f.encryption = old
	case wanted == nil && old == nil:
		return ErrNoKey
	default:
		return ErrWrongKey
	}
	if version == o.Version {
		return nil
	}
	return f.db.Update(func(tx *bolt.Tx) error { return stamp(tx, o.Version, f.encryption) })
}

func stamp(tx *bolt.Tx, version string, e *encryption) error {
	meta, err := tx.CreateBucketIfNotExists([]byte(metaBucket))
	if err == nil && e != nil {
		err = meta.Put([]byte(fingerprintKey), e.fingerprint())
	}
	if err != nil {
		return err
	}
	return meta.Put([]byte(versionKey), []byte(version))
}

// usage returns how many bytes of the file are in use, and how many are free for later writes.
func usage(db *bolt.DB) (used, free int64) {
	_ = db.View(func(tx *bolt.Tx) error { // it fails only once the file is closed
		free = int64(db.Stats().FreeAlloc)
		used = tx.Size() - free
		return nil
	})
	return used, free
}

// Unused returns how many bytes can be written without the file growing.
func (j *Journal) Unused() int64 { return int64(j.db.Stats().FreeAlloc) }
