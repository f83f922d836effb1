package recorder

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/controlplane/internal/wal"
)

// Folder holds the write-ahead log, within the data folder.
const Folder = "decisions"

const ringFile = "wal"

// Keeps reports whether a file of Folder holds decisions.
func Keeps(name string) bool { return name == ringFile || wal.IsBatchFile(name) }

// Open accounts for the time since this node's last run, and starts to store what that has left and what comes.
// However much is left, it does not wait for it.
func Open(ctx context.Context, config Config) (*Recorder, error) {
	r := &Recorder{Config: config, wakeCutter: make(chan struct{}, 1), wakeShipper: make(chan struct{}, 1)}
	r.cutter.folder, r.shipper.changed = wal.NewFolder(config.Node), make(chan struct{})
	if err := r.restoreSpool(ctx); err != nil {
		return nil, err
	}
	dir := filepath.Join(r.DataDir, Folder)
	_ = os.Mkdir(dir, 0o700) // on a full disk, the ring says why it has no file
	ring, past, err := wal.Open(filepath.Join(dir, ringFile))
	if err != nil {
		return nil, err
	}
	r.ring = ring
	if err := r.resume(ctx, dir, past); err != nil {
		return nil, errors.Join(err, ring.Abandon())
	}
	ring.Begin()
	if ring.Volatile != nil && !r.Disabled {
		r.Log.Warn("the decision log's write-ahead log is in memory only until the next start, "+
			"so a crash would leave a gap", "cause", ring.Volatile)
	}
	r.takeStock()
	r.running, r.stop = context.WithCancel(context.Background())
	r.workers.Go(r.keepCutting)
	r.workers.Go(r.keepShipping)
	wake(r.wakeCutter)
	return r, nil
}

func (r *Recorder) resume(ctx context.Context, dir string, past wal.Past) error {
	s, lastRun := &r.shipper, r.ring.Run()
	backlogs, err := wal.OpenBacklogs(dir)
	if err != nil && r.ring.Volatile == nil {
		return err
	}
	if backlogs[lastRun] == nil {
		backlogs[lastRun] = wal.NewBacklog(dir, lastRun)
	}
	// First, since it waits for a commit that the last process had begun.
	s.positions, err = r.Store.Positions(ctx, slices.Collect(maps.Keys(backlogs))...)
	if err != nil {
		return err
	}
	last, err := r.Store.Progress(ctx, r.Node)
	if err != nil {
		return err
	}
	if last.State == "" {
		last.CompleteUntil = time.Now()
	}
	r.backlog, r.cutter.complete = backlogs[lastRun], last.CompleteUntil
	known := r.ring.Resume(max(s.positions[lastRun], r.backlog.End()))
	past.Whole = past.Whole && known
	gaps := r.gapsSince(last, past, lastRun)
	err = r.adopt(ctx, dir, backlogs)
	if err != nil {
		return err
	}
	state, complete := store.NodeRecording, time.Now()
	if r.Disabled {
		state = store.NodeDisabled
	}
	s.progress = store.Progress{Node: r.Node, Run: r.Run(), Batch: last.Batch, CompleteUntil: last.CompleteUntil}
	behind := r.Waiting() > 0 || r.ring.Released() > s.positions[r.Run()]
	if r.Disabled && last.State == store.NodeDisabled || behind && len(gaps) == 0 {
		complete = last.CompleteUntil
	}
	for _, gap := range gaps {
		gap.Node = r.Node
		r.Log.Warn("the decision log has a gap", "reason", gap.Reason, "since", gap.First, "cause", gap.Detail)
	}
	err = r.noteState(ctx, state, complete, gaps...)
	if err == nil && lastRun != r.Run() && len(s.backlogs) == 1 {
		err = r.Store.EndRun(ctx, lastRun)
	}
	return err
}

// gapsSince returns what the log must say of the time since last was stored.
func (r *Recorder) gapsSince(last store.Progress, past wal.Past, run string) []*logged.Decision {
	gap := logged.NewGap(logged.GapCrash, last.CompleteUntil, time.Now(),
		"Telos ended without storing its last decisions; how many there were is unknown")
	_, ours := r.shipper.positions[run]
	switch {
	case last.State == store.NodeDisabled && !r.Disabled:
		gap.Reason, gap.Detail = logged.GapDisabled, "Telos ran with --audit=false"
	case ours && !past.Whole && (last.Run != run || last.State == store.NodeRecording):
		// A server that this one superseded may have had the last word in the database, so the ring's own counts.
		gap.Detail = "the machine went down, and the last decisions may not have reached its disk; how many is unknown"
	case last.State != store.NodeRecording || past.Whole && last.Run == run:
		return nil
	case past.Damage != nil:
		gap.Reason = logged.GapDamaged
		gap.Detail = fmt.Sprintf("the write-ahead log %s/%s is %v", Folder, ringFile, past.Damage)
	}
	return []*logged.Decision{gap}
}

// adopt takes over the runs that write to this database. Those of another stay in the folder, for when it is used
// again. The ring goes on with its run only if something of that is left.
func (r *Recorder) adopt(ctx context.Context, dir string, backlogs map[string]*wal.Backlog) error {
	s := &r.shipper
	position, ours := s.positions[r.Run()]
	if !ours {
		if err := r.setRingAside(); err != nil {
			return err
		}
	}
	if !ours || r.ring.Written() == position && r.backlog.End() == 0 && r.ring.Lost().Count == 0 {
		r.ring.Restart()
		r.backlog = wal.NewBacklog(dir, r.ring.Run())
	}
	for _, run := range slices.Sorted(maps.Keys(backlogs)) {
		switch _, ours := s.positions[run]; {
		case backlogs[run].End() == 0 || backlogs[run] == r.backlog:
		case ours:
			s.backlogs = append(s.backlogs, backlogs[run])
		default:
			r.Log.Error("decisions in the data folder are not added to the log, "+
				"because they belong to another database", "kept_in", dir, "run", run)
		}
	}
	s.backlogs = append(s.backlogs, r.backlog)
	return r.Store.BeginRun(ctx, r.Run())
}

// setRingAside moves what the ring holds for another database into that run's backlog.
func (r *Recorder) setRingAside() error {
	for r.ring.Used() > 0 {
		left := r.cut()
		if err := r.backlog.Add(left.Stretch, left.data); err != nil {
			return fmt.Errorf("the write-ahead log has decisions of another database, "+
				"which cannot be set aside: %w", err)
		}
		r.ring.Release(left.To)
	}
	return nil
}

// Close stores what was recorded. What the database does not take in a few seconds stays in the data folder for the
// next start.
func (r *Recorder) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), store.Timeout)
	defer cancel()
	cause := r.Flush(ctx)
	r.stop()
	r.workers.Wait()
	if cause == nil && !r.Disabled {
		cause = r.noteState(ctx, store.NodeStopped, time.Now())
	}
	switch waiting := r.Waiting(); {
	case cause != nil && r.ring.Used() > 0 && r.ring.Volatile != nil:
		return errors.Join(fmt.Errorf("the last decisions can be neither stored nor saved, "+
			"so the next start records a gap: %w", errors.Join(cause, r.ring.Volatile)), r.ring.Close())
	case cause != nil && waiting > 0:
		r.Log.Warn("the last decisions are saved, and are added to the log at the next start",
			"bytes", waiting, "cause", cause)
	}
	return r.ring.Close()
}

// Retire records the gap that a removed node of a cluster would have accounted for at its next start.
func (r *Recorder) Retire(ctx context.Context, node string) error {
	last, err := r.Store.Progress(ctx, node)
	if err != nil || last.State != store.NodeRecording && last.State != store.NodeDisabled {
		return err
	}
	now := time.Now()
	gap := logged.NewGap(logged.GapCrash, last.CompleteUntil, now,
		"the node was removed without having stored its last decisions; how many there were is unknown")
	gap.Node = node
	if last.State == store.NodeDisabled {
		gap.Reason, gap.Detail = logged.GapDisabled, "the node ran with --audit=false"
	}
	last.Batch, last.State, last.CompleteUntil = last.Batch+1, store.NodeStopped, now
	ctx, cancel := context.WithTimeout(ctx, 4*store.Timeout)
	defer cancel()
	return r.Store.AppendDecisions(ctx, &store.Batch{Progress: last, Rows: []*logged.Decision{gap}})
}
