// Package durable writes files so that a crash or a power cut leaves each whole or not there.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const draftPrefix = ".draft-"

// IsDraft reports whether a file of this name is one that WriteFile has not finished.
func IsDraft(name string) bool { return strings.HasPrefix(name, draftPrefix) }

// WriteFile puts data at path, makes the folders that lead there, and returns once all of that is on the disk.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	dir := filepath.Dir(path)
	if err := makeFolder(dir, mode|mode&0o444>>2); err != nil {
		return err
	}
	draft, err := os.CreateTemp(dir, draftPrefix+"*")
	if err != nil {
		return err
	}
	_ = draft.Chmod(mode) // not every file system has modes
	_, err = draft.Write(data)
	err = errors.Join(err, draft.Sync(), draft.Close())
	if err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	syncFolder(dir)
	return nil
}

func makeFolder(dir string, mode fs.FileMode) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeFolder(parent, mode); err != nil {
		return err
	}
	if err := os.Mkdir(dir, mode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	syncFolder(parent)
	return nil
}

func syncFolder(dir string) {
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync() // not every system can sync a folder
		folder.Close()
	}
}
