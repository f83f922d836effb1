package recorder

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Before there was a write-ahead log, a stop saved in this file what it could not get into the database.
const (
	spoolFile        = "decisions.spool"
	spoolFileVersion = 1
)

type savedSpool struct {
	Version int            `json:"version"`
	Batches []*store.Batch `json:"batches"`
}

func (r *Recorder) restoreSpool(ctx context.Context) error {
	path := filepath.Join(r.DataDir, spoolFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var saved savedSpool
	damage := json.Unmarshal(data, &saved)
	if saved.Version > spoolFileVersion {
		return fmt.Errorf("%s has version %d and this Telos knows up to %d; run a newer Telos",
			path, saved.Version, spoolFileVersion)
	}
	if damage != nil || len(saved.Batches) == 0 || slices.ContainsFunc(saved.Batches, isDamaged) {
		return r.setAside(path, "it is damaged")
	}
	stored, err := r.Store.Progress(ctx, saved.Batches[0].Node)
	if err != nil {
		return err
	}
	if stored.Run != saved.Batches[0].Run {
		return r.setAside(path, "it belongs to another database")
	}
	for _, b := range saved.Batches {
		if err := r.Store.AppendDecisions(ctx, b); err != nil {
			return err
		}
	}
	if err := r.Store.MarkGroundless(ctx); err != nil {
		return err
	}
	return os.Remove(path)
}

func isDamaged(b *store.Batch) bool { return b == nil || slices.Contains(b.Rows, nil) }

func (r *Recorder) setAside(path, why string) error {
	aside := fmt.Sprintf("%s.%d", path, time.Now().Unix())
	r.Log.Error("the decisions that the last stop saved are not added to the log, because "+why, "kept_as", aside)
	return os.Rename(path, aside)
}
