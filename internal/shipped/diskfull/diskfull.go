package diskfull

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// signs are matched as text, since bbolt and SQLite do not pass on the system's error.
var signs = []string{
	"no space left on device", "quota exceeded", "file too large", "not enough space on the disk",
	"database or disk is full", "sqlstate 53100",
}

// Caused reports whether err comes from a full disk, a quota or a limit on the size of files.
func Caused(err error) bool {
	if err == nil {
		return false
	}
	text := strings.ToLower(err.Error())
	return slices.ContainsFunc(signs, func(sign string) bool { return strings.Contains(text, sign) })
}

// At reports whether the disk that holds dir has too little room to count on any write.
func At(dir string) bool {
	const least = 256 << 10
	free, known := FreeBytes(dir)
	return known && free < least
}

// The reserve is a file that holds nothing but room: for SQLite's journal, the decision log and server.json.
const (
	reserveFile  = "reserve"
	reserveBytes = 2 << 20
)

// Release gives up the room that Reserve took in dir, and reports whether there was any.
func Release(dir string) bool { return os.Remove(filepath.Join(dir, reserveFile)) == nil }

// Reserve takes room in dir for the next start, or as much of it as there is.
func Reserve(dir string) error {
	file, err := os.OpenFile(filepath.Join(dir, reserveFile), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	var info fs.FileInfo
	info, err = file.Stat()
	if err == nil {
		zeros := make([]byte, 64<<10)
		for size := info.Size(); size < reserveBytes && err == nil; size += int64(len(zeros)) {
			_, err = file.Write(zeros)
		}
	}
	return errors.Join(err, file.Close())
}
