package audit

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

const mostGapsShown = 20

// Standing returns how the log stands, without reading it through.
func (t *Trail) Standing(ctx context.Context) (Standing, error) {
	extent, err := t.Store.Extent(ctx)
	if err != nil {
		return Standing{}, t.unavailable(err)
	}
	s := Standing{
		Enabled: !t.Disabled, Unreserved: t.Unreserved, Overflow: "gap", Holding: t.Recorder.Held(),
		SpoolBytes: int(t.Recorder.Waiting()), SpoolLimit: t.SpoolBytes,
		RetentionSeconds: t.Retention.Seconds(), Rows: extent.Head.Seq + 1 - extent.Oldest, Pruned: extent.Oldest - 1,
		Checkpoint: newCheckpoint(t.Ledger.State().Head, extent), Verified: t.verified.Load(),
	}
	if t.Hold {
		s.Overflow = "hold"
	}
	if err := t.describeStorage(ctx, &s); err != nil {
		return s, t.unavailable(err)
	}
	s.Gaps, err = t.gaps(ctx, time.Time{}, time.Time{}, mostGapsShown)
	return s, err
}

func (t *Trail) describeStorage(ctx context.Context, s *Standing) error {
	s.Troubles = t.upkeep.troubles()
	if t.Recorder.Volatile() != nil && !t.Disabled {
		s.Troubles = append(s.Troubles, fmt.Sprint("the write-ahead log is in memory only: ", t.Recorder.Volatile()))
	}
	if t.Decisions.Archive != nil {
		s.Archive = t.Decisions.Archive.String()
	}
	if key, last, _ := t.notary.Standing(ctx); last != nil { // a failure is among the troubles
		s.Key, s.SignedAt = key, last.Time
	} else {
		s.Key = key
	}
	holdings, err := t.Store.Holdings(ctx)
	s.Batches, s.Sealed, s.Archived = holdings[store.FormBatch], holdings[store.FormSealed],
		holdings[store.FormArchived]
	return err
}

func (t *Trail) gaps(ctx context.Context, since, until time.Time, most int) ([]logged.Decision, error) {
	gaps := []logged.Decision{}
	q := logged.Query{
		Kinds: []policies.DecisionKind{logged.KindGap}, Since: since, Until: until, NewestFirst: true, Wanted: most,
	}
	err := t.Scan(ctx, q, func(d *logged.Decision) bool {
		gaps = append(gaps, *d)
		return len(gaps) < most
	})
	return gaps, err
}

// Blindness returns the latest gaps of a period, and in sentences all that the log cannot know of it.
func (t *Trail) Blindness(
	ctx context.Context, since, until time.Time,
) (gaps []logged.Decision, caveats []string, err error) {
	gaps, err = t.gaps(ctx, since, until, mostGapsShown)
	if err != nil {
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
		caveats = append(caveats,
			fmt.Sprintf("The decision log has gaps, in which deliveries went unrecorded. The latest began at %s (%s).",
				gaps[0].First.Format(time.RFC3339), gaps[0].Reason))
	}
	oldest, pruned, err := t.oldest(ctx)
	if pruned && since.Before(oldest) {
		caveats = append(caveats, fmt.Sprintf("Decisions before %s may have been pruned.", oldest.Format(time.RFC3339)))
	}
	if !t.Unreserved {
		caveats = append(caveats, "Deliveries on topics that were unreserved at the time are not recorded.")
	}
	return gaps, caveats, err
}

// oldest returns the time of the first rows that are left, if any have been pruned.
func (t *Trail) oldest(ctx context.Context) (at time.Time, pruned bool, err error) {
	extent, err := t.Store.Extent(ctx)
	if err != nil || extent.Oldest <= 1 {
		return at, false, t.unavailable(err)
	}
	err = t.Store.Rows(ctx, logged.Query{Wanted: 1}, func(d *logged.Decision) bool {
		at = d.Last
		return false
	})
	if err == nil && at.IsZero() {
		var first []*store.Part
		first, err = t.Store.Parts(ctx, store.PartQuery{Bare: true, Limit: 1})
		if len(first) > 0 {
			// A gap can reach far back, and a second holds the ends of two batches.
			at = time.UnixMicro(first[0].Earliest).UTC().Add(time.Second)
			if first[0].Gaps > 0 {
				at = time.UnixMicro(first[0].Latest).UTC()
			}
		}
	}
	return at, true, t.unavailable(err)
}

func (t *Trail) registerMetrics(written *atomic.Uint64) {
	with := promauto.With(t.Metrics)
	counter := func(name, help string, value func() uint64) {
		with.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}
	gauge := func(name, help string, value func() uint64) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}
	flag := func(set func() bool) func() uint64 {
		return func() uint64 { return map[bool]uint64{true: 1}[set()] }
	}
	counter("telos_audit_rows_total", "Rows written to the decision log.", written.Load)
	counter("telos_audit_lost_total", "Decisions that found the spool full.", t.Recorder.Lost)
	gauge("telos_audit_spool_bytes", "Disk taken by the decisions that wait for the database.", t.Recorder.Waiting)
	gauge("telos_audit_holding", "1 while a full spool holds deliveries.", flag(t.Recorder.Held))
	gauge("telos_audit_upkeep_failing", "1 while sealing, archiving, pruning or signing fails.",
		flag(func() bool { return len(t.upkeep.troubles()) > 0 }))
}
