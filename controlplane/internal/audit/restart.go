package audit

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

const (
	spoolFile        = "decisions.spool"
	spoolFileVersion = 1
)

// savedSpool is what a stop could not get into the database.
type savedSpool struct {
	Version int            `json:"version"`
	Batches []*store.Batch `json:"batches"`
}

// resume accounts for the time since this node's last run, and begins a new one.
func (t *Trail) resume(ctx context.Context) error {
	if err := t.restoreSpool(ctx); err != nil {
		return err
	}
	last, err := t.Store.Progress(ctx, t.Node)
	if err != nil || t.Disabled && last.State == store.NodeDisabled {
		return err
	}
	now := time.Now()
	first := &store.Batch{Progress: store.Progress{Node: t.Node, Run: rand.Text(), State: store.NodeRecording, CompleteUntil: now}}
	if t.Disabled {
		first.State = store.NodeDisabled
	}
	var gap *store.Decision
	switch last.State {
	case store.NodeRecording:
		gap = newGap(gapCrash, last.CompleteUntil, now, "Telos ended without storing its last decisions; how many there were is unknown")
	case store.NodeDisabled:
		gap = newGap(gapDisabled, last.CompleteUntil, now, "Telos ran with --audit=false")
	default:
	}
	if gap != nil {
		gap.Node, first.Rows = t.Node, []*store.Decision{gap}
		t.Log.Warn("the decision log has a gap", "reason", gap.Reason, "since", gap.First)
	}
	t.writer.progress = first.Progress
	return t.write(ctx, first)
}

func (t *Trail) restoreSpool(ctx context.Context) error {
	path := filepath.Join(t.DataDir, spoolFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var saved savedSpool
	damage := json.Unmarshal(data, &saved)
	if saved.Version > spoolFileVersion {
		return fmt.Errorf("%s has version %d and this Telos knows up to %d; run a newer Telos", path, saved.Version, spoolFileVersion)
	}
	if damage != nil || len(saved.Batches) == 0 || saved.Batches[0] == nil {
		return t.setAside(path, "it is damaged")
	}
	stored, err := t.Store.Progress(ctx, saved.Batches[0].Node)
	if err != nil {
		return err
	}
	if stored.Run != saved.Batches[0].Run {
		return t.setAside(path, "it belongs to another database")
	}
	for _, b := range saved.Batches {
		if err := t.write(ctx, b); err != nil {
			return err
		}
	}
	return os.Remove(path)
}

func (t *Trail) setAside(path, why string) error {
	aside := fmt.Sprintf("%s.%d", path, time.Now().Unix())
	t.Log.Error("the decisions that the last stop saved are not added to the log, because "+why, "kept_as", aside)
	return os.Rename(path, aside)
}

// finish ends the run. It keeps the writer's turn, so nothing is written after it.
func (t *Trail) finish() error {
	t.writer.turn <- struct{}{}
	ctx, cancel := context.WithTimeout(context.Background(), store.Timeout)
	defer cancel()
	t.enqueue(store.NodeStopped)
	cause := t.writeQueue(ctx)
	if cause == nil {
		return nil
	}
	path := filepath.Join(t.DataDir, spoolFile)
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err == nil {
		err = errors.Join(json.NewEncoder(file).Encode(savedSpool{spoolFileVersion, t.writer.queue}), file.Sync(), file.Close())
	}
	if err != nil {
		return fmt.Errorf("the last decisions can be neither stored nor saved, so the next start records a gap: %w", errors.Join(cause, err))
	}
	t.Log.Warn("the last decisions are saved, and are added to the log at the next start", "file", path, "cause", cause)
	return nil
}
