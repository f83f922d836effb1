package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

const (
	mostDisagreements = 100
	mostFindings      = 1000
	mostExamples      = 5
)

type replayer struct {
	Replay
	groundless   uint64
	examiner     *examiner
	finder       func(context.Context, policies.Decision) ([]string, error)
	pauseUnknown uint64
	unchecked    map[string]uint64
	findings     map[string]*Finding
}

// Replay is ReplayLogs on the selected rows of the database.
func (t *Trail) Replay(ctx context.Context, s Selection, progress Progress) (Replay, error) {
	q, err := t.Query(s)
	q.NoGrants = false
	if err == nil {
		q, err = t.settled(ctx, q)
	}
	if err != nil {
		return Replay{}, err
	}
	extent, err := t.Store.Extent(ctx)
	if err != nil {
		return Replay{}, t.unavailable(err)
	}
	var skipped []string
	q.Skipped = func(what string) { skipped = append(skipped, what) }
	// The change log is read after the rows are settled, so it holds their revisions even if another node is ahead.
	changes := sequence(func(visit func(store.Entry) bool) error { return t.Ledger.Entries(ctx, store.Query{}, visit) })
	rows := sequence(func(visit func(*logged.Decision) bool) error { return t.Scan(ctx, q, visit) })
	replay, err := ReplayLogs(ctx, changes, rows, extent.Groundless, progress)
	replay.Warnings = append(skipped, replay.Warnings...)
	return replay, err
}

// sequence yields what scan visits, and last its error if it has one.
func sequence[T any](scan func(visit func(T) bool) error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		wanted := true
		err := scan(func(item T) bool {
			wanted = yield(item, nil)
			return wanted
		})
		if err != nil && wanted {
			var none T
			yield(none, err)
		}
	}
}

// ReplayLogs decides deliveries and denials again in OPA, each by its revision, and runs the findings rules of the
// last policy on every decision, so that a new rule finds old rows. It needs no server and no database.
//
// changes is the change log from its start, in order, up to the last row's time at least. The rows may come in any
// order, and each is used only until the next. Those up to groundless were logged without all that decided them.
func ReplayLogs(
	ctx context.Context, changes iter.Seq2[store.Entry, error], rows iter.Seq2[*logged.Decision, error],
	groundless uint64, progress Progress,
) (Replay, error) {
	h, err := readHistory(changes, progress)
	if err != nil {
		return Replay{}, err
	}
	rules, err := h.rules[len(h.rules)-1].value.Program(ctx)
	if err != nil {
		return Replay{}, uncompilable(err)
	}
	r := &replayer{
		groundless: groundless, finder: rules.Finder(), unchecked: map[string]uint64{}, findings: map[string]*Finding{},
	}
	r.examiner, err = newExaminer(ctx, h)
	if err != nil {
		return Replay{}, err
	}
	for d, err := range rows {
		if err == nil {
			err = r.replay(ctx, d)
		}
		if err != nil {
			return r.result(), uncompilable(err)
		}
		progress(r.Rows)
	}
	return r.result(), nil
}

func uncompilable(err error) error {
	if _, ok := errors.AsType[*regopolicy.CompileError](err); ok {
		return policies.Refuse(policies.Conflict, "a stored policy no longer compiles, so leave its time out with "+
			"since or until: %v", err)
	}
	return err
}

func (r *replayer) replay(ctx context.Context, d *logged.Decision) error {
	if d.Kind == logged.KindGap || d.Kind == logged.KindPrune || d.Kind == logged.KindErasure {
		return nil
	}
	o, err := r.examiner.examine(ctx, d, circumstancesOf(d, d.Seq > r.groundless))
	if err != nil {
		return err
	}
	r.Rows++
	switch {
	case o.unchecked == "":
		r.Checked++
	case o.unchecked == byPause && d.Allowed: // these count as they did in the release that wrote them
		r.Checked, r.pauseUnknown = r.Checked+1, r.pauseUnknown+1
	default:
		r.unchecked[o.unchecked]++
	}
	if o.objection != "" {
		r.DisagreementCount++
		if len(r.Disagreements) < mostDisagreements {
			r.Disagreements = append(r.Disagreements, Disagreement{Decision: *d, Rego: o.rego, Message: o.objection})
		}
	}
	return cmp.Or(r.find(ctx, d), ctx.Err())
}

func (r *replayer) find(ctx context.Context, d *logged.Decision) error {
	var messages []string
	for _, purpose := range d.Purposes() {
		found, err := r.finder(ctx, policies.Decision{
			Kind: d.Kind, Client: d.Client, Principal: d.Principal, Topic: d.Topic, Purpose: purpose,
			Verdict: d.Verdict,
			Basis:   d.Basis, Detail: d.Detail, Revision: d.Revision, Count: d.Count, First: d.First, Last: d.Last,
		})
		if refusal, ok := errors.AsType[*policies.Refusal](err); ok {
			return policies.Refuse(policies.Conflict, "at row %d, %s", d.Seq, refusal.Message)
		} else if err != nil {
			return err
		}
		messages = append(messages, found...)
	}
	slices.Sort(messages)
	for _, message := range slices.Compact(messages) {
		if r.findings[message] == nil && len(r.findings) >= mostFindings {
			message = fmt.Sprintf("(findings beyond the first %d messages)", mostFindings)
		}
		f := cmp.Or(r.findings[message], &Finding{Message: message})
		r.findings[message], f.Rows, f.Count = f, f.Rows+1, f.Count+d.Count
		if len(f.Examples) < mostExamples {
			f.Examples = append(f.Examples, *d)
		}
	}
	return nil
}

func (r *replayer) result() Replay {
	r.OK, r.Disagreements = r.DisagreementCount == 0, append([]Disagreement{}, r.Disagreements...)
	r.Unchecked, r.Findings = []Unchecked{}, []*Finding{}
	for _, why := range slices.Sorted(maps.Keys(r.unchecked)) {
		r.Unchecked = append(r.Unchecked, Unchecked{Why: why, Rows: r.unchecked[why]})
	}
	for _, message := range slices.Sorted(maps.Keys(r.findings)) {
		r.Findings = append(r.Findings, r.findings[message])
	}
	if r.pauseUnknown > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%d rows of an earlier release were %s.", r.pauseUnknown, byPause))
	}
	return r.Replay
}
