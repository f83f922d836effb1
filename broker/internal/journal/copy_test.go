package journal

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
)

func TestACopyHoldsWhatIsStoredAndNoTraceOfWhatWasDeleted(t *testing.T) {
	dir := t.TempDir()
	j, err := Open(filepath.Join(dir, "j.db"), Options{Version: "1", Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer j.Close()
	j.Put('m', []byte("a"), []byte("kept payload"))
	err = errors.Join(j.Wait(j.Put('m', []byte("b"), bytes.Repeat([]byte("erased payload"), 5000))),
		j.Wait(j.Delete('m', []byte("b"))))
	file, failed := j.Copy()
	if err != nil || failed != nil {
		t.Fatal(err, failed)
	}
	data, err := io.ReadAll(file)
	err = errors.Join(err, file.Close())
	if err != nil || !bytes.Contains(data, []byte("kept payload")) || bytes.Contains(data, []byte("erased")) {
		t.Errorf("the copy of %d bytes is wrong: %v", len(data), err)
	}
	if left, _ := os.ReadDir(dir); len(left) != 1 {
		t.Errorf("the folder holds %v", left)
	}
}
