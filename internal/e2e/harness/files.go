package harness

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
)

// FilesWith returns the files in the data folder that hold text, as grep would find it.
func (s *Server) FilesWith(text string) (names []string) {
	s.tb.Helper()
	folder := os.DirFS(s.Data)
	s.must(fs.WalkDir(folder, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := fs.ReadFile(folder, name)
		if bytes.Contains(data, []byte(text)) {
			names = append(names, name)
		}
		if errors.Is(err, fs.ErrNotExist) { // a running server has removed it
			return nil
		}
		return err
	}))
	return names
}
