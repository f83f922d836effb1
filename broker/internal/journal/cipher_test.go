package journal

import (
	"bytes"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func keyed(key, oldKey byte) Options {
	o := Options{Version: "2", Earlier: []string{"1"}, Log: slog.New(slog.DiscardHandler)}
	if key != 0 {
		o.Key = bytes.Repeat([]byte{key}, KeyBytes)
	}
	if oldKey != 0 {
		o.OldKey = bytes.Repeat([]byte{oldKey}, KeyBytes)
	}
	return o
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var values = map[string]string{"empty": "", "small": "secret", "large": strings.Repeat("secret", largeValue)}

// written returns the bytes of a file that holds values.
func written(t *testing.T, o Options) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "j.db")
	j, err := Open(path, o)
	check(t, err)
	for key, value := range values {
		j.Put('a', []byte(key), []byte(value))
	}
	check(t, j.Close())
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

func TestCrashWhileTheKeyChangesLeavesAWholeFile(t *testing.T) {
	plain, encrypted := written(t, Options{Version: "1", Log: keyed(0, 0).Log}), written(t, keyed(1, 0))
	for moment, files := range map[string]map[string][]byte{
		"before it began":     {"": plain},
		"during the copy":     {"": plain, newSuffix: encrypted[:len(encrypted)/2]},
		"before the rename":   {"": plain, newSuffix: encrypted, plainSuffix: nil},
		"after the rename":    {"": encrypted, plainSuffix: plain},
		"in a copied folder":  {"": plain, newSuffix: encrypted, plainSuffix: plain},
		"between two of them": {"": written(t, keyed(2, 0)), newSuffix: encrypted[:100]},
	} {
		t.Run(moment, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "j.db")
			check(t, os.WriteFile(path, files[""], 0o600))
			for suffix, data := range files {
				if data == nil {
					check(t, os.Link(path, path+suffix))
				} else {
					check(t, os.WriteFile(path+suffix, data, 0o600))
				}
			}
			j, err := Open(path, keyed(1, 2))
			check(t, err)
			if !maps.Equal(contents(t, j, 'a'), values) {
				t.Error("the values have changed")
			}
			check(t, j.Close())
			data, err := os.ReadFile(path)
			check(t, err)
			if left, _ := filepath.Glob(path + "?*"); len(left) > 0 || bytes.Contains(data, []byte("secret")) {
				t.Errorf("a value is in the clear, or these files are left: %v", left)
			}
		})
	}
}

func TestValueThatIsChangedOrMovedIsNotDecrypted(t *testing.T) {
	e, err := newEncryption(keyed(1, 0).Key)
	check(t, err)
	name, value := []byte("a1"), []byte("secret")
	stored := e.encrypt(name, value)
	if bytes.Equal(stored[saltBytes+counterBytes:], e.encrypt(name, value)[saltBytes+counterBytes:]) {
		t.Error("a nonce was used twice")
	}
	for i := range stored {
		changed := bytes.Clone(stored)
		changed[i] ^= 1
		for _, damaged := range [][]byte{changed, stored[:i]} {
			if _, err := e.decrypt(name, damaged); !errors.Is(err, ErrUndecryptable) {
				t.Fatalf("damage at byte %d gives %v", i, err)
			}
		}
	}
	if _, err := e.decrypt([]byte("a2"), stored); !errors.Is(err, ErrUndecryptable) {
		t.Errorf("under another name it gives %v", err)
	}
}

func TestValueMayChangeBetweenSmallAndLarge(t *testing.T) {
	j, err := Open(filepath.Join(t.TempDir(), "j.db"), keyed(0, 0))
	check(t, err)
	defer j.Close()
	small, large := []byte(values["small"]), []byte(values["large"])
	for i, want := range [][]byte{large, small, large, large[1:], nil, small, nil, nil} {
		ticket := j.Put('a', []byte("k"), want)
		for _, wait := range []Ticket{0, ticket} {
			check(t, j.Wait(wait))
			got, err := j.Get('a', []byte("k"))
			if err != nil || !bytes.Equal(got, want) {
				t.Fatalf("write %d reads back with %d bytes, want %d: %v", i, len(got), len(want), err)
			}
		}
	}
}
