package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/recorder"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// The files of a data folder that a backup holds beside the database. The admin
// token is not among them: it is stored in the clear, and cannot be revoked. Nor is the key that signs
// checkpoints, which whoever has the database must not have.
const (
	brokerFile = "broker.db"
	spoolFile  = "decisions.spool" // what a stop could not get into the database
)

// Info describes a backup.
type Info struct {
	Created  time.Time `json:"created"`
	Version  string    `json:"version"`
	Database string    `json:"database"`
	Schema   int64     `json:"schema"`
	Revision uint64    `json:"revision"`
	// These are counted in reading.
	Rows             int64 `json:"rows"`
	Sessions         bool  `json:"sessions"`
	ArchivedSegments int64 `json:"archived_segments"`
	ArchivedRows     int64 `json:"archived_rows"`
}

type manifest struct {
	Info
	Tables []database.Table `json:"tables"`
}

// OpenFile opens a file that is to go in a backup, or returns fs.ErrNotExist.
type OpenFile func() (io.ReadCloser, error)

// source is where a backup comes from.
type source struct {
	version string
	files   map[string]OpenFile
	dataDir string // of a stopped server; a running one stores its write-ahead log first
	dump    func(context.Context) (*database.Dump, error)
}

// write takes the files before the tables, so that the consent in a backup is
// never older than its messages. It writes nothing until it has both.
func (s source) write(ctx context.Context, w io.Writer) error {
	created, files := time.Now().UTC(), map[string]io.Reader{}
	for name, open := range s.files {
		file, err := open()
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		defer file.Close()
		files[name] = file
	}
	dump, err := s.dump(ctx)
	if err != nil {
		return err
	}
	defer dump.Close()
	info := Info{
		Created: created, Version: s.version, Database: dump.Database, Schema: dump.Schema, Revision: dump.Revision,
	}
	out, err := newRecordWriter(w, manifest{info, dump.Tables})
	if err != nil {
		return err
	}
	for _, table := range dump.Tables {
		err = out.record(kindTable, []byte(table.Name))
		if err == nil {
			err = dump.Rows(ctx, table, func(values []any) error {
				precedence.GiveWay()
				return out.row(values)
			})
		}
		if err != nil {
			return fmt.Errorf("table %s: %w", table.Name, err)
		}
	}
	for name, file := range files {
		err = out.record(kindFile, []byte(name))
		if err == nil {
			_, err = io.Copy(out, file)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	if err := s.writeWaiting(out); err != nil {
		return err
	}
	return out.finish()
}

// writeWaiting adds the decisions that a crash or an absent database left in the data folder.
func (s source) writeWaiting(out *recordWriter) error {
	if s.dataDir == "" {
		return nil
	}
	entries, err := os.ReadDir(filepath.Join(s.dataDir, recorder.Folder))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for i := 0; err == nil && i < len(entries); i++ {
		name := path.Join(recorder.Folder, entries[i].Name())
		if !isWaitingFile(name) {
			continue
		}
		var data []byte
		data, err = os.ReadFile(filepath.Join(s.dataDir, name))
		if err == nil {
			err = out.record(kindFile, []byte(name))
		}
		if err == nil {
			_, err = out.Write(data)
		}
	}
	return err
}

func isWaitingFile(name string) bool {
	folder, file := path.Split(name)
	return folder == recorder.Folder+"/" && recorder.Keeps(file)
}

// Live backs up a running server.
type Live struct {
	Store   *store.Store
	Version string
	// Flush stores the decisions that wait in memory.
	Flush  func(context.Context) error
	Broker atomic.Pointer[OpenFile]

	busy sync.Mutex // held for a backup, since each takes a connection and a scratch file
}

// Write writes a backup while the server goes on.
func (l *Live) Write(ctx context.Context, w io.Writer) error {
	if !l.busy.TryLock() {
		return policies.Refuse(policies.OverLimit, "another backup is under way")
	}
	defer l.busy.Unlock()
	s := source{version: l.Version, dump: func(ctx context.Context) (*database.Dump, error) {
		if err := l.Flush(ctx); err != nil {
			return nil, err
		}
		return l.Store.Dump(ctx)
	}}
	if broker := l.Broker.Load(); broker != nil {
		s.files = map[string]OpenFile{brokerFile: *broker}
	}
	return s.write(ctx, w)
}

// WriteStopped backs up a data folder that no server has open, with the database
// at url if that is not SQLite. Without a folder it backs up the database alone.
func WriteStopped(ctx context.Context, w io.Writer, dataDir, url, version string, broker OpenFile) error {
	s := source{version: version, dump: func(ctx context.Context) (*database.Dump, error) {
		return database.OpenDump(ctx, dataDir, url)
	}}
	if dataDir != "" {
		// Looking first keeps a mistyped path from becoming a data folder.
		if found, _ := os.ReadDir(dataDir); !holdsData(found) {
			return fmt.Errorf("%s is not a Telos data folder, or cannot be read", dataDir)
		}
		lock, err := database.LockFolder(dataDir)
		if err != nil {
			return err
		}
		defer lock.Close()
		spool := func() (io.ReadCloser, error) { return os.Open(filepath.Join(dataDir, spoolFile)) }
		s.files = map[string]OpenFile{brokerFile: broker, spoolFile: spool}
		s.dataDir = dataDir
	}
	return s.write(ctx, w)
}

func holdsData(entries []fs.DirEntry) bool {
	for _, entry := range entries {
		if name := entry.Name(); name == lockFile || name == brokerFile || name == sqliteFile {
			return true
		}
	}
	return false
}
