package evidence

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/segment"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// Folder is an export on the disk.
type Folder struct {
	// Manifest is signed by the key that it names. Verify says whether that is one to trust.
	Manifest *checkpoint.Signed
	dir      string
}

// Open reads the manifest of the export in dir.
func Open(dir string) (*Folder, error) {
	if _, err := os.Stat(dir); err != nil {
		return nil, err
	}
	f := &Folder{dir: dir}
	text, err := f.readText(manifestFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf(`%s has no %s, so it is not a whole export of "telos audit export --evidence"`, dir,
			manifestFile)
	}
	if err == nil {
		f.Manifest, err = checkpoint.Open(strings.TrimSpace(text) + "\n")
	}
	if err == nil && f.Manifest.Evidence == nil {
		err = errors.New("it does not say what the export holds")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, manifestFile), err)
	}
	return f, nil
}

// readText undoes what mail, editors and version control do to text, none of which a signature is meant to catch.
func (f *Folder) readText(name string) (string, error) {
	data, err := os.ReadFile(filepath.Join(f.dir, name))
	if err != nil {
		return "", err
	}
	text, err := textfile.Decode(data)
	return strings.ReplaceAll(text, "\r\n", "\n"), err
}

// files returns the names of those in a folder and below it that end in suffix, in the order of their last parts.
func (f *Folder) files(folder, suffix string) (names []string, err error) {
	err = fs.WalkDir(os.DirFS(f.dir), folder, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && strings.HasSuffix(name, suffix) && !strings.HasPrefix(entry.Name(), ".") {
			names = append(names, name)
		}
		if name == folder && errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	slices.SortFunc(names, func(a, b string) int { return cmp.Compare(filepath.Base(a), filepath.Base(b)) })
	return names, err
}

// errUnreadable says that a line of the change log is not one.
var errUnreadable = errors.New("is not an entry of the change log")

// eachLine calls visit for each entry of the change log, without its Record, until it returns false.
func (f *Folder) eachLine(ctx context.Context, visit func(*store.Entry) bool) error {
	const longestLine = 1 << 30
	names, err := f.files(changesFolder, ".jsonl")
	if err != nil {
		return err
	}
	for _, name := range names {
		data, err := os.ReadFile(filepath.Join(f.dir, name))
		if err != nil {
			return err
		}
		lines := bufio.NewScanner(bytes.NewReader(bytes.TrimPrefix(data, []byte("\uFEFF"))))
		lines.Buffer(nil, longestLine)
		for number := 1; lines.Scan(); number++ {
			var c change
			if strings.TrimSpace(lines.Text()) == "" {
				continue
			} else if json.Unmarshal(lines.Bytes(), &c) != nil {
				return fmt.Errorf("line %d of %s %w", number, name, errUnreadable)
			}
			e := store.Entry{
				Position: store.Position{Revision: c.Revision, Seq: c.Seq}, At: c.At,
				Origin: store.Origin{Author: c.Author, Client: c.Client, Via: c.Via}, Body: c.Body, Hash: c.Hash,
			}
			if !visit(&e) || ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	return nil
}

// Changes calls visit for each entry of the change log, until it returns false.
func (f *Folder) Changes(ctx context.Context, visit func(store.Entry) bool) error {
	var (
		lines      store.Unpacker
		unreadable error
	)
	err := f.eachLine(ctx, func(e *store.Entry) bool {
		var counts bool
		counts, unreadable = lines.Unpack(e)
		return unreadable == nil && (!counts || visit(*e))
	})
	return cmp.Or(err, unreadable)
}

// eachSegment calls visit for each segment in order, until it fails. For a damaged one it calls damaged instead.
func (f *Folder) eachSegment(
	visit func(name string, r *segment.Reader) error, damaged func(name string, cause error) error,
) error {
	names, err := f.files(decisionsFolder, ".parquet")
	for i := 0; err == nil && i < len(names); i++ {
		err = f.withSegment(names[i], visit)
		if errors.Is(err, logged.ErrDamaged) {
			err = damaged(names[i], err)
		}
	}
	return err
}

func (f *Folder) withSegment(name string, visit func(string, *segment.Reader) error) error {
	data, err := os.ReadFile(filepath.Join(f.dir, name))
	if err != nil {
		return err
	}
	r, err := segment.Open(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return err
	}
	defer r.Close()
	return visit(name, r)
}

var errEnough = errors.New("no more rows are wanted")

// Rows calls visit for each row that q selects, oldest first, until it returns false. Rows have their batch's hash.
func (f *Folder) Rows(q logged.Query, visit func(*logged.Decision) bool) error {
	var d logged.Decision
	held := f.Manifest.Evidence
	q.After, q.Before = max(q.After, held.After), held.Through.Seq+1
	missingUpTo := func(seq uint64) {
		if seq > q.After {
			q.Skipped(fmt.Sprintf("The rows %d to %d are not in the folder.", q.After+1, seq))
		}
	}
	err := f.eachSegment(func(_ string, r *segment.Reader) error {
		missingUpTo(r.Marks.Before().Seq)
		var enough error
		err := r.Search(q.Matcher(), func(t *logged.Table) bool {
			for i := 0; i < len(t.Rows) && enough == nil; i++ {
				t.Decision(&t.Rows[i], &d)
				_, end := r.Marks.Around(d.Seq)
				d.Hash = end.Hash
				if !visit(&d) {
					enough = errEnough
				}
			}
			return enough == nil
		})
		q.After = max(q.After, r.Marks.End().Seq)
		return cmp.Or(err, enough)
	}, func(name string, cause error) error {
		q.Skipped(fmt.Sprintf("Rows are left out, because %s is %v.", name, cause))
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	missingUpTo(held.Through.Seq)
	return err
}
