package audit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/notary"
	"github.com/telos-mqtt/telos/policies"
)

const (
	upkeepInterval = 5 * time.Second
	pruneInterval  = time.Minute
	// keeperTerm is how long the nodes of a cluster leave the upkeep to one that has gone silent.
	keeperTerm = 30 * time.Second
	// strayAge is far longer than sealing a segment takes.
	strayAge = time.Hour
)

// upkeep is the work on the stored log: sealing, archiving and pruning.
type upkeep struct {
	turn chan struct{} // held for any of it

	mu      sync.Mutex        // guards failing
	failing map[string]string // why, by job
}

func (u *upkeep) troubles() []string {
	u.mu.Lock()
	defer u.mu.Unlock()
	troubles := []string{}
	for _, job := range slices.Sorted(maps.Keys(u.failing)) {
		troubles = append(troubles, fmt.Sprintf("%s fails: %s", job, u.failing[job]))
	}
	return troubles
}

// report keeps how a job ended for the status, and logs it if that is news.
func (t *Trail) report(ctx context.Context, job string, err error) {
	u := &t.upkeep
	u.mu.Lock()
	defer u.mu.Unlock()
	_, failed := u.failing[job]
	switch _, safe := errors.AsType[*policies.Refusal](err); {
	case ctx.Err() != nil:
		return
	case err == nil:
		delete(u.failing, job)
	case safe || errors.Is(err, notary.ErrCannotSign):
		u.failing[job] = err.Error()
	default:
		u.failing[job] = "the database is unavailable"
	}
	if err != nil && !failed {
		t.Log.Warn(job+" fails, and is tried again", "error", err)
	} else if err == nil && failed {
		t.Log.Info(job + " works again")
	}
}

func (t *Trail) inTurn(ctx context.Context, work func()) {
	select {
	case t.upkeep.turn <- struct{}{}:
		defer func() { <-t.upkeep.turn }()
		work()
	case <-ctx.Done():
	}
}

func (t *Trail) keepUp() {
	const quickest = 250 * time.Millisecond
	ctx, interval, pruneEvery := t.running, min(upkeepInterval, t.SealAfter/2), pruneInterval
	if t.Retention > 0 {
		pruneEvery = min(pruneEvery, t.Retention/2)
	}
	var pruned time.Time
	for ok := true; ok; ok = pause(ctx, max(min(interval, pruneEvery), quickest), nil) {
		// The recorder reports a database that is away.
		if keeper, _ := t.Store.Keep(ctx, t.Recorder.Run(), keeperTerm); !keeper {
			for _, job := range []string{jobSeal, jobArchive, jobPrune} {
				t.report(ctx, job, nil)
			}
			continue
		}
		t.inTurn(ctx, func() {
			if time.Since(pruned) >= pruneEvery {
				pruned = time.Now()
				t.report(ctx, jobPrune, t.prune(ctx, pruned.Add(-t.Retention)))
			}
			_, _ = t.sealAndUpload(ctx, time.Now().Add(-t.SealAfter), upkeepInterval) // it has reported its failure
		})
	}
}

const (
	jobSeal    = "sealing segments"
	jobArchive = "archiving"
	jobPrune   = "pruning"
)

func (t *Trail) prune(ctx context.Context, before time.Time) error {
	if t.Retention == 0 {
		before = time.Time{}
	}
	pruned, err := t.Decisions.Prune(ctx, before)
	if pruned > 0 {
		// The checkpoint says under which retention this was done.
		if signed, failed := t.sign(ctx); failed == nil {
			err = errors.Join(err, t.Store.PruneNotes(ctx, signed.Pruned))
		}
	}
	return errors.Join(err, t.Store.SweepChunks(ctx, time.Now().Add(-strayAge)))
}

func (t *Trail) sealAndUpload(ctx context.Context, before time.Time, round time.Duration) (s Sealing, err error) {
	s.Sealed, err = t.Decisions.Seal(ctx, before)
	t.report(ctx, jobSeal, err)
	if t.Decisions.Archive == nil {
		return s, err
	}
	archived, failed := t.Decisions.Upload(ctx, round)
	t.report(ctx, jobArchive, failed)
	s.Archived, s.Archive = archived, t.Decisions.Archive.String()
	return s, errors.Join(err, failed)
}

// Seal signs, seals and archives all that has been recorded, without waiting for its time.
func (t *Trail) Seal(ctx context.Context) (s Sealing, err error) {
	if _, err := t.Checkpoint(ctx); err != nil {
		return s, err
	}
	t.inTurn(ctx, func() { s, err = t.sealAndUpload(ctx, time.Now(), 0) })
	return s, t.unavailable(errors.Join(err, ctx.Err()))
}
