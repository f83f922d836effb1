package archive

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/telos-mqtt/telos/controlplane/internal/durable"
)

// folder is an archive on a file system.
type folder string

func (f folder) path(name string) string { return filepath.Join(string(f), filepath.FromSlash(name)) }

func (f folder) put(_ context.Context, name string, data []byte) error {
	// The folders are for the group too, so that an analyst can be let in.
	return durable.WriteFile(f.path(name), data, 0o640)
}

func (f folder) read(_ context.Context, name string, offset, size int64) ([]byte, error) {
	file, err := os.Open(f.path(name))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, size)
	n, err := file.ReadAt(data, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data[:n], err
}

func (f folder) remove(_ context.Context, name string) error {
	err := os.Remove(f.path(name))
	_ = os.Remove(filepath.Dir(f.path(name))) // fails unless that was the last of its day
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
