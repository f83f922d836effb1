package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
)

const (
	sqliteFile = "telos.db"
	lockFile   = "lock"
	// stageFolder holds a restore until it is whole. The next one clears what a crash left there.
	stageFolder = "restoring"
)

// harmless are the names that a folder may hold and still count as empty.
var harmless = []string{lockFile, stageFolder, "admin-token", "audit-key", "login-key", "lost+found"}

// Restore puts a backup in an empty data folder and, if url is set, an empty
// Postgres database. If it fails they hold no data, and it can be tried again.
func Restore(ctx context.Context, from io.Reader, dataDir, url string) (info Info, err error) {
	r, err := newReader(ctx, from)
	if err != nil {
		return info, err
	}
	release, err := claimFolder(dataDir)
	if err != nil {
		return info, err
	}
	defer func() { release(err != nil) }()
	s := &stage{dir: filepath.Join(dataDir, stageFolder)}
	defer s.clear()
	if err := errors.Join(os.RemoveAll(s.dir), os.Mkdir(s.dir, 0o700)); err != nil {
		return info, err
	}
	s.load, err = database.OpenRestore(ctx, s.dir, url, r.Schema, r.Tables)
	if err != nil {
		return info, err
	}
	if err := r.drain(ctx, s); err != nil {
		return info, err
	}
	return r.Info, s.commit(dataDir, url == "")
}

// claimFolder locks an empty folder. After a failure, release also removes what this made.
func claimFolder(dir string) (release func(failed bool), err error) {
	lockPath := filepath.Join(dir, lockFile)
	_, noFolder := os.Stat(dir)
	_, noLock := os.Stat(lockPath)
	lock, err := database.LockFolder(dir)
	if err != nil {
		return nil, err
	}
	release = func(failed bool) {
		lock.Close()
		if failed && errors.Is(noLock, fs.ErrNotExist) {
			os.Remove(lockPath)
		}
		if failed && errors.Is(noFolder, fs.ErrNotExist) {
			os.Remove(dir)
		}
	}
	entries, err := os.ReadDir(dir)
	if i := slices.IndexFunc(entries, func(e fs.DirEntry) bool {
		return !slices.Contains(harmless, e.Name())
	}); i >= 0 {
		err = fmt.Errorf("the data folder %s is %w: it holds %q; move it aside, or give a new one with --data", dir,
			database.ErrNotEmpty, entries[i].Name())
	}
	if err != nil {
		release(true)
		return nil, err
	}
	return release, nil
}

// stage is the sink of a restore.
type stage struct {
	dir   string
	load  *database.Restore
	names []string // of what is to be moved into the data folder
	last  *os.File // the file that is being written
}

func (s *stage) rows(ctx context.Context, table database.Table, rows [][]any) error {
	return s.load.Insert(ctx, table, rows)
}

func (s *stage) file(name string) (io.Writer, error) {
	path := filepath.Join(s.dir, name)
	err := errors.Join(s.closeLast(), os.MkdirAll(filepath.Dir(path), 0o700))
	if err == nil {
		s.last, err = os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	}
	if top, _, _ := strings.Cut(name, "/"); !slices.Contains(s.names, top) {
		s.names = append(s.names, top)
	}
	return s.last, err
}

func (s *stage) closeLast() (err error) {
	if s.last != nil {
		err, s.last = errors.Join(s.last.Sync(), s.last.Close()), nil
	}
	return err
}

// commit puts the database in place before the sessions, so that no crash can leave messages without their consent.
func (s *stage) commit(dataDir string, sqlite bool) error {
	names := s.names
	if err := s.closeLast(); err != nil {
		return err
	}
	if err := s.load.Commit(); err != nil {
		return err
	}
	if sqlite {
		// Closing moves SQLite's journal into its file, unless the disk is full.
		err := s.load.Close()
		if journal, _ := os.Stat(filepath.Join(s.dir, sqliteFile+"-wal")); err != nil ||
			journal != nil && journal.Size() > 0 {
			return errors.Join(errors.New("SQLite could not finish its file; is the disk full?"), err)
		}
		names = slices.Insert(names, 0, sqliteFile)
	}
	for _, name := range names {
		if err := os.Rename(filepath.Join(s.dir, name), filepath.Join(dataDir, name)); err != nil {
			return fmt.Errorf("the last step failed, so start again with an empty folder and database: %w", err)
		}
	}
	if folder, err := os.Open(dataDir); err == nil {
		_ = folder.Sync() // not every system can sync a folder
		folder.Close()
	}
	return nil
}

func (s *stage) clear() {
	if s.load != nil {
		s.load.Close()
	}
	_ = s.closeLast() // it is about to be removed
	os.RemoveAll(s.dir)
}
