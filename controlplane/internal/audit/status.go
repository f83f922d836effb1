package audit

import (
	"context"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

const (
	checkpointVersion = 1
	mostGapsShown     = 20
)

// Checkpoint is the end of both logs at one moment. Kept where the database's
// administrators cannot reach, it shows a cut or rewritten tail later.
type Checkpoint struct {
	Version   int       `json:"version"`
	Time      time.Time `json:"time"`
	Changes   Mark      `json:"changes"`
	Decisions Mark      `json:"decisions"`
}

// Mark is the last row of a log.
type Mark struct {
	Seq  uint64    `json:"seq" doc:"In the change log, the revision."`
	Hash string    `json:"hash"`
	Time time.Time `json:"time"`
}

func newCheckpoint(changes store.Head, decisions store.Extent) Checkpoint {
	return Checkpoint{
		Version: checkpointVersion, Time: time.Now().UTC(),
		Changes: Mark{changes.Revision, changes.Hash, changes.At}, Decisions: Mark{decisions.Head.Seq, decisions.Head.Hash, decisions.Last},
	}
}

// Checkpoint returns one that covers all that has been recorded.
func (t *Trail) Checkpoint(ctx context.Context) (Checkpoint, error) {
	if err := t.Flush(ctx); err != nil {
		return Checkpoint{}, err
	}
	extent, err := t.Store.Extent(ctx)
	return newCheckpoint(t.Ledger.State().Head, extent), t.unavailable(err)
}

// Standing is how the decision log stands.
type Standing struct {
	Enabled          bool             `json:"enabled"`
	Unreserved       bool             `json:"unreserved"`
	Overflow         string           `json:"overflow" enum:"gap,hold"`
	Holding          bool             `json:"holding"`
	SpoolBytes       int              `json:"spool_bytes"`
	SpoolLimit       int              `json:"spool_limit"`
	RetentionSeconds float64          `json:"retention_seconds" doc:"0 keeps rows for ever."`
	Rows             uint64           `json:"rows"`
	Pruned           uint64           `json:"pruned"`
	Checkpoint       Checkpoint       `json:"checkpoint"`
	Gaps             []store.Decision `json:"gaps" doc:"The latest 20."`
	Verified         *Verification    `json:"verified,omitempty" doc:"The last verification since this process started."`
}

// Standing returns how the log stands, without reading it through.
func (t *Trail) Standing(ctx context.Context) (Standing, error) {
	extent, err := t.Store.Extent(ctx)
	if err != nil {
		return Standing{}, t.unavailable(err)
	}
	s := Standing{
		Enabled: !t.Disabled, Unreserved: t.Unreserved, Overflow: "gap", Holding: t.Held(), SpoolBytes: t.spool.size(), SpoolLimit: t.SpoolBytes,
		RetentionSeconds: t.Retention.Seconds(), Rows: extent.Head.Seq + 1 - extent.Oldest, Pruned: extent.Oldest - 1,
		Checkpoint: newCheckpoint(t.Ledger.State().Head, extent), Verified: t.verified.Load(),
	}
	if t.Hold {
		s.Overflow = "hold"
	}
	s.Gaps, err = t.gaps(ctx, time.Time{}, time.Time{}, mostGapsShown)
	return s, err
}

func (t *Trail) gaps(ctx context.Context, since, until time.Time, most int) ([]store.Decision, error) {
	gaps := []store.Decision{}
	q := store.DecisionQuery{Kinds: []policies.DecisionKind{store.KindGap}, Since: since, Until: until, NewestFirst: true, Wanted: most}
	err := t.Scan(ctx, q, func(d *store.Decision) bool {
		gaps = append(gaps, *d)
		return len(gaps) < most
	})
	return gaps, err
}

// Blindness returns the latest gaps of a period, and in sentences all that the log cannot know of it.
func (t *Trail) Blindness(ctx context.Context, since, until time.Time) (gaps []store.Decision, caveats []string, err error) {
	if gaps, err = t.gaps(ctx, since, until, mostGapsShown); err != nil {
		return nil, nil, err
	}
	lapsed, err := t.lapsedNodes(ctx)
	if err != nil {
		return nil, nil, err
	}
	caveats = append([]string{}, lapsed...)
	if t.Disabled {
		caveats = append(caveats, "The decision log is off (--audit=false), so recent deliveries are unknown.")
	}
	if len(gaps) > 0 {
		caveats = append(caveats, fmt.Sprintf("The decision log has gaps, in which deliveries went unrecorded. The latest began at %s (%s).",
			gaps[0].First.Format(time.RFC3339), gaps[0].Reason))
	}
	var oldest store.Decision
	err = t.Scan(ctx, store.DecisionQuery{Wanted: 1}, func(d *store.Decision) bool {
		oldest = *d
		return false
	})
	if oldest.Seq > 1 && since.Before(oldest.Last) {
		caveats = append(caveats, fmt.Sprintf("Decisions before %s may have been pruned.", oldest.Last.Format(time.RFC3339)))
	}
	if !t.Unreserved {
		caveats = append(caveats, "Deliveries on topics that were unreserved at the time are not recorded.")
	}
	return gaps, caveats, err
}
