package journal

import (
	"log/slog"
	"maps"
	"path/filepath"
	"strings"
	"testing"
)

func open(t *testing.T, path, version string) (*Journal, error) {
	t.Helper()
	return Open(path, Options{Version: version, Log: slog.New(slog.DiscardHandler)})
}

func contents(t *testing.T, j *Journal, table Table) map[string]string {
	t.Helper()
	found := map[string]string{}
	if err := j.Each(table, func(
		key, value []byte,
	) error {
		found[string(key)] = string(value)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return found
}

func TestLastWriteWinsAndSurvivesReopening(t *testing.T) {
	path := filepath.Join(t.TempDir(), "j.db")
	j, err := open(t, path, "1")
	if err != nil {
		t.Fatal(err)
	}
	j.Put('a', []byte("gone"), []byte("x"))
	j.Put('b', []byte("gone"), []byte("other table"))
	if err := j.Wait(j.Put('a', []byte("kept"), []byte("old"))); err != nil || len(contents(t, j, 'a')) != 2 {
		t.Fatalf("after Wait: %v, %v", contents(t, j, 'a'), err)
	}
	if _, err := open(t, path, "1"); err == nil || !strings.Contains(err.Error(), "in use by another") {
		t.Errorf("a second Open gives %v", err)
	}
	j.Delete('a', []byte("gone"))
	j.Put('a', []byte("kept"), []byte("new"))
	if err := j.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := open(t, path, "2"); err == nil || !strings.Contains(err.Error(), `format version "1"`) {
		t.Errorf("another version gives %v", err)
	}
	j, err = open(t, path, "1")
	if err != nil {
		t.Fatal(err)
	}
	defer j.Close()
	if got := contents(t, j, 'a'); !maps.Equal(got, map[string]string{"kept": "new"}) || len(contents(t, j, 'b')) != 1 {
		t.Errorf("after reopening: %v and %v", got, contents(t, j, 'b'))
	}
}

func TestFailedGroupIsKeptWhole(t *testing.T) {
	j, err := open(t, filepath.Join(t.TempDir(), "j.db"), "1")
	if err != nil {
		t.Fatal(err)
	}
	var ticket Ticket
	tooLong := make([]byte, 40_000)
	j.Together(func() {
		j.Put('a', []byte("innocent"), []byte("x"))
		ticket = j.Put('a', tooLong, []byte("x"))
	})
	if j.Wait(ticket) == nil || j.Err() == nil || j.Durable(ticket) || len(contents(t, j, 'a')) != 0 {
		t.Fatalf("a failed group counts as written: %v", contents(t, j, 'a'))
	}
	j.Delete('a', tooLong)
	if err := j.Close(); err != nil || !j.Durable(ticket) {
		t.Fatalf("the group was not tried again: %v", err)
	}
}
