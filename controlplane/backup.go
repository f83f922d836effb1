package controlplane

import (
	"context"
	"io"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/backup"
	"github.com/telos-mqtt/telos/controlplane/internal/database"
)

// Errors of Backup and Restore, for errors.Is.
var (
	ErrInUse    = database.ErrInUse
	ErrNotEmpty = database.ErrNotEmpty
)

// BackupInfo describes a backup.
type BackupInfo struct {
	Created  time.Time `json:"created"`
	Version  string    `json:"version"`  // of the Telos that took it
	Database string    `json:"database"` // "sqlite" or "postgres"
	Schema   int64     `json:"schema"`
	Revision uint64    `json:"revision"`
	Rows     int64     `json:"rows"`     // in all tables
	Sessions bool      `json:"sessions"` // it holds a broker's sessions and messages

	// The segments of the decision log, and their rows, that are in the archive alone and so not in the backup.
	ArchivedSegments int64 `json:"archived_segments"`
	ArchivedRows     int64 `json:"archived_rows"`
}

// AttachBackup makes GET /v1/backup include the broker's store, of which copyStore returns a copy.
func (p *Plane) AttachBackup(copyStore func() (io.ReadCloser, error)) {
	p.backups.Broker.Store(new(backup.OpenFile(copyStore)))
}

// Backup writes a backup of config's DataDir and DatabaseURL, one of which may be empty. It fails
// with ErrInUse, before writing, if a server has the folder. copyStore may return fs.ErrNotExist.
func Backup(ctx context.Context, w io.Writer, config Config, copyStore func() (io.ReadCloser, error)) error {
	return backup.WriteStopped(ctx, w, config.DataDir, config.DatabaseURL, config.Version, copyStore)
}

// CheckBackup reads a backup to its end, and fails unless it is whole and this Telos can restore it.
func CheckBackup(ctx context.Context, r io.Reader) (BackupInfo, error) {
	info, err := backup.Check(ctx, r)
	return BackupInfo(info), err
}

// Restore puts all of a backup, or none, in config's DataDir and DatabaseURL.
// They must be empty and not in use. The kind of database need not be the backup's.
func Restore(ctx context.Context, r io.Reader, config Config) (BackupInfo, error) {
	info, err := backup.Restore(ctx, r, config.DataDir, config.DatabaseURL)
	return BackupInfo(info), err
}
