package audit

import (
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

const (
	// writeInterval and the broker's half second leave room for the write within the two seconds promised.
	writeInterval = time.Second
	// brokerLag is well above how long the broker keeps a decision before it calls Record.
	brokerLag = 2 * time.Second
	// idleInterval is how often an idle node notes that it is alive, which bounds the gap after a crash.
	idleInterval = 30 * time.Second
	// batchRows bounds a transaction, and so how long a change of policy waits on SQLite.
	batchRows     = 500
	pruneInterval = time.Minute
)

// writer moves rows from the spool to the database.
type writer struct {
	written prometheus.Counter

	turn     chan struct{}  // guards the fields below
	progress store.Progress // of the last batch made
	queue    []*store.Batch // these never change, so that a repeat is known for one
}

func (t *Trail) keepWriting() {
	var (
		failing, held bool
		lost          uint64
		lastWarned    time.Time
	)
	for urgent := t.urgent; pause(t.running, writeInterval, urgent); {
		err := t.flush(t.running)
		switch {
		case t.running.Err() != nil:
		case err != nil && !failing:
			t.Log.Warn("the decision log cannot be written; decisions wait in the spool", "error", err)
		case err == nil && failing:
			t.Log.Info("the decision log is written again")
		}
		if failing, urgent = err != nil, t.urgent; failing {
			urgent = nil // hurrying does not bring a database back
		}
		if t.Held() && !held {
			t.Log.Warn("the decision log's spool is full; deliveries are held until it has room")
		}
		held = t.Held()
		if now := t.spool.lost.Load(); now > lost && time.Since(lastWarned) > 10*time.Second {
			t.Log.Error("the decision log's spool is full; a gap is recorded instead", "lost", now-lost)
			lost, lastWarned = now, time.Now()
		}
	}
}

// Flush returns once the database has all that was recorded before the call.
func (t *Trail) Flush(ctx context.Context) error { return t.unavailable(t.flush(ctx)) }

func (t *Trail) flush(ctx context.Context) error {
	if t.Disabled {
		return nil
	}
	select {
	case t.writer.turn <- struct{}{}:
		defer func() { <-t.writer.turn }()
	case <-ctx.Done():
		return ctx.Err()
	case <-t.running.Done():
		return t.running.Err()
	}
	// Until the queue is stored, newer rows are better off in the spool, where they fold.
	if err := t.writeQueue(ctx); err != nil {
		return err
	}
	t.enqueue(store.NodeRecording)
	return t.writeQueue(ctx)
}

// enqueue empties the spool into batches, the last of which leaves the node in state.
func (t *Trail) enqueue(state store.NodeState) {
	w, until := &t.writer, time.Now().Add(-brokerLag)
	rows := t.spool.take()
	if len(rows) == 0 && state == w.progress.State && until.Sub(w.progress.CompleteUntil) < idleInterval {
		return
	}
	for _, d := range rows {
		d.Node = t.Node
	}
	for last := false; !last; {
		part := slices.Clone(rows[:min(batchRows, len(rows))]) // so that each batch is freed on its own
		rows = rows[len(part):]
		if last = len(rows) == 0; last {
			w.progress.State = state
			if until.After(w.progress.CompleteUntil) {
				w.progress.CompleteUntil = until
			}
		}
		w.progress.Batch++
		w.queue = append(w.queue, &store.Batch{Progress: w.progress, Rows: part})
	}
}

func (t *Trail) writeQueue(ctx context.Context) error {
	for w := &t.writer; len(w.queue) > 0; w.queue[0], w.queue = nil, w.queue[1:] {
		if err := t.write(ctx, w.queue[0]); err != nil {
			return err
		}
		t.spool.release(w.queue[0].Rows)
		w.written.Add(float64(len(w.queue[0].Rows)))
	}
	return nil
}

func (t *Trail) write(ctx context.Context, b *store.Batch) error {
	ctx, cancel := context.WithTimeout(ctx, 4*store.Timeout)
	defer cancel()
	return t.Store.AppendDecisions(ctx, b)
}

func (t *Trail) keepPruning() {
	for ok := true; ok; ok = pause(t.running, min(pruneInterval, max(t.Retention/2, time.Second)), nil) {
		if err := t.prune(t.running, time.Now().Add(-t.Retention)); err != nil && t.running.Err() == nil {
			t.Log.Warn("old rows of the decision log cannot be pruned now", "error", err)
		}
	}
}

func (t *Trail) prune(ctx context.Context, before time.Time) error {
	for {
		step, cancel := context.WithTimeout(ctx, 4*store.Timeout)
		pruned, err := t.Store.PruneDecisions(step, t.Node, before)
		if cancel(); pruned == 0 || err != nil {
			return err
		}
	}
}
