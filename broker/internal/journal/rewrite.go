package journal

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	bolt "go.etcd.io/bbolt"
)

// A file is written anew to change its key, and to give back the room that a long queue has left, since bbolt never
// shrinks a file. The new file takes the old one's place in one rename, so a crash leaves one or the other, whole.
const (
	newSuffix   = ".new"
	plainSuffix = ".plain" // a second name for a file in the clear, which keeps it within reach until it is overwritten
)

// mostlyEmpty reports whether writing the file anew would be quick, and give much back.
func (f *openFile) mostlyEmpty() bool {
	const leastGain, mostCopied = 128 << 20, 256 << 20
	used, free := usage(f.db)
	return free >= max(leastGain, 3*used) && used <= mostCopied
}

// replace writes the file anew under wanted, and opens it. If it fails, it has closed f.
func (f *openFile) replace(wanted *encryption, o Options) (openFile, error) {
	path, keyChanges := f.db.Path(), f.encryption != wanted
	switch {
	case keyChanges && wanted == nil:
		o.Log.Warn("decrypting the stored messages, since only an old key is given", "file", path)
	case keyChanges:
		o.Log.Info("encrypting the stored messages with the new key", "file", path)
	}
	err := f.writeAnew(path+newSuffix, wanted, o.Version)
	if err != nil {
		_ = os.Remove(path + newSuffix) // there may be none
		if !keyChanges {
			o.Log.Warn("cannot shrink the file", "file", path, "error", err)
			return *f, nil
		}
		return *f, errors.Join(fmt.Errorf("cannot change the key of %s, which is as it was: %w", path, err),
			f.db.Close())
	}
	if keyChanges && f.encryption == nil {
		wipeLeftover(path, o.Log)
		if err := os.Link(path, path+plainSuffix); err != nil {
			o.Log.Warn("the unencrypted file will be deleted, but not overwritten", "file", path, "error", err)
		}
	}
	err = f.db.Close()
	if err == nil {
		err = os.Rename(path+newSuffix, path)
	}
	if err != nil {
		return *f, err
	}
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		_ = folder.Sync() // not every system can sync a folder
		folder.Close()
	}
	replaced, err := openBolt(path)
	replaced.encryption = wanted
	return replaced, err
}

func (f *openFile) writeAnew(path string, wanted *encryption, version string) error {
	_ = os.Remove(path) // a crash may have left one
	target, err := bolt.Open(path, 0o600, &bolt.Options{NoSync: true, NoFreelistSync: true})
	if err != nil {
		return err
	}
	target.AllocSize = 1 << 20
	group, size := map[string][]byte{}, 0
	write := func(from *bolt.Tx) error {
		defer unmapPages(from)
		defer clear(group)
		size = 0
		return target.Update(func(tx *bolt.Tx) error {
			return errors.Join(stamp(tx, version, wanted), apply(tx, group, wanted))
		})
	}
	err = f.db.View(func(from *bolt.Tx) error {
		err := from.ForEach(func(table []byte, _ *bolt.Bucket) error {
			if string(table) == metaBucket {
				return nil
			}
			return eachValue(from, Table(table[0]), f.encryption, func(key, value []byte) error {
				group[string(table)+string(key)] = bytes.Clone(value)
				size += len(key) + len(value)
				if size < bytesPerCommit {
					return nil
				}
				return write(from)
			})
		})
		if err != nil {
			return err
		}
		return write(from)
	})
	return errors.Join(err, target.Sync(), target.Close())
}

// wipeLeftovers removes what replace leaves beside the file at path, also if a crash has interrupted it.
func wipeLeftovers(path string, log *slog.Logger) {
	_ = os.Remove(path + newSuffix) // there is seldom one
	wipeLeftover(path, log)
}

func wipeLeftover(path string, log *slog.Logger) {
	err := overwriteAndRemove(path+plainSuffix, path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Error("cannot overwrite the unencrypted copy of the stored messages",
			"file", path+plainSuffix, "error", err)
	}
}

// overwriteAndRemove removes the file at path. It first overwrites it, unless that is another name for inUse.
func overwriteAndRemove(path, inUse string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	current, err := os.Stat(inUse)
	if err != nil {
		return err
	}
	// A copy of the folder may have made two files of the two names. Both are then whole, and this one is spare.
	if !os.SameFile(info, current) {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		zeros := make([]byte, scrubStep)
		for left := info.Size(); left > 0 && err == nil; left -= scrubStep {
			_, err = file.Write(zeros[:min(left, scrubStep)])
		}
		err = errors.Join(err, file.Sync(), file.Close())
		if err != nil {
			return err
		}
	}
	return os.Remove(path)
}
