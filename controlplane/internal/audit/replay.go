package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

const (
	replayRows        = 20_000 // are put in the order of their revisions at a time
	mostDisagreements = 100
	mostFindings      = 1000
	mostExamples      = 5
)

// Why a row cannot be decided again in full.
const (
	notADelivery  = "not about a message: the Rego decides topics, and these rows concern filters, commands and refused publishes"
	byRoles       = "denied by the client's roles, which a token may have carried and the log does not hold"
	byPause       = "denied by a pause in subscribe mode; checked only that the Rego would have allowed them"
	byPublisher   = "decided by the publisher's own narrowing, which the log does not hold; checked only that the Rego allows them"
	byPublication = "allowed by the consent at publication, whose exact time the log does not hold; checked as of that revision's making"
)

// Replay is the result of deciding logged rows again.
type Replay struct {
	OK                bool           `json:"ok" doc:"No row disagrees. Findings do not count."`
	Rows              uint64         `json:"rows"`
	Checked           uint64         `json:"checked" doc:"Rows that were decided again in full."`
	DisagreementCount uint64         `json:"disagreement_count"`
	Disagreements     []Disagreement `json:"disagreements" doc:"The first 100."`
	Unchecked         []Unchecked    `json:"unchecked"`
	Findings          []*Finding     `json:"findings"`
	Warnings          []string       `json:"warnings,omitempty" doc:"Topics and purposes that the query narrowly misses."`
}

// Disagreement is a row that the Rego decides otherwise.
type Disagreement struct {
	Decision store.Decision   `json:"decision"`
	Rego     policies.Verdict `json:"rego"`
	Message  string           `json:"message"`
}

// Unchecked counts rows that could be checked only in part, or not at all.
type Unchecked struct {
	Why  string `json:"why"`
	Rows uint64 `json:"rows"`
}

// Finding is one message of the findings rules, with the rows that gave it.
type Finding struct {
	Message  string           `json:"message"`
	Rows     uint64           `json:"rows"`
	Count    uint64           `json:"count" doc:"The decisions that those rows stand for."`
	Examples []store.Decision `json:"examples"`
}

type replayer struct {
	Replay
	trail     *Trail
	progress  Progress
	rules     *regopolicy.Program // the current policy, so that a new rule finds old rows
	judge     *judge
	base      moment // the earliest of the last rows, from which the next can mostly be reached
	unchecked map[string]uint64
	findings  map[string]*Finding
}

// Replay decides the selected deliveries and denials again in OPA, each by its
// revision, and runs the current policy's findings rules on every decision.
func (t *Trail) Replay(ctx context.Context, s Selection, progress Progress) (Replay, error) {
	q, err := t.Query(s)
	if q.NoGrants = false; err == nil {
		q, err = t.settled(ctx, q)
	}
	if err != nil {
		return Replay{}, err
	}
	r := &replayer{trail: t, progress: progress, judge: newJudge(), base: origin(), unchecked: map[string]uint64{}, findings: map[string]*Finding{}}
	if r.rules, err = t.Ledger.State().Rules.Program(ctx); err != nil {
		return Replay{}, uncompilable(err)
	}
	var (
		rows   []store.Decision
		failed error
	)
	err = t.Scan(ctx, q, func(d *store.Decision) bool {
		if d.Kind != store.KindGap && d.Kind != store.KindPrune && d.Kind != store.KindErasure {
			rows = append(rows, *d)
		}
		if len(rows) == replayRows {
			rows, failed = rows[:0], r.replay(ctx, rows)
		}
		return failed == nil
	})
	if err = cmp.Or(err, failed); err == nil {
		err = r.replay(ctx, rows)
	}
	return r.result(), uncompilable(err)
}

func uncompilable(err error) error {
	if _, ok := errors.AsType[*regopolicy.CompileError](err); ok {
		return policies.Refuse(policies.Conflict, "a stored policy no longer compiles, so leave its time out with since or until: %v", err)
	}
	return err
}

func (r *replayer) replay(ctx context.Context, rows []store.Decision) (err error) {
	slices.SortStableFunc(rows, func(a, b store.Decision) int { return cmp.Compare(a.Revision, b.Revision) })
	// Another node may be ahead of this one, so the log itself is asked.
	latest, _, err := r.trail.Ledger.First(ctx, store.Query{NewestFirst: true})
	m := r.base
	for i := 0; err == nil && i < len(rows); i++ {
		d := &rows[i]
		if r.Rows++; d.Revision > latest.Revision {
			r.disagree(d, policies.Verdict{}, fmt.Sprintf("there is no revision %d", d.Revision))
			continue
		}
		if d.Revision < m.Revision() {
			m = origin()
		}
		if m, err = m.advance(ctx, r.trail.Ledger, d.Revision); err != nil {
			return err
		}
		if r.judge.moveTo(m); i == 0 {
			r.base = m
		}
		err = cmp.Or(r.check(ctx, d), r.find(ctx, d), ctx.Err())
		r.progress(r.Rows)
	}
	return err
}

// expectation says what the Rego must answer for d, at which times, and what that leaves unchecked.
func (r *replayer) expectation(d *store.Decision) (agrees func(policies.Verdict) bool, times []time.Time, unchecked string) {
	same := func(v policies.Verdict) bool { return v == d.Verdict }
	allows := func(v policies.Verdict) bool { return v.Allowed }
	ends := []time.Time{d.First, d.Last} // a reservation may expire between them
	switch {
	case d.Kind != policies.DecidedDelivery:
		return nil, nil, notADelivery
	case d.Reason == policies.ReasonNotAuthorized && !d.Allowed:
		return nil, nil, byRoles
	case d.Reason == policies.ReasonPaused && !d.Allowed:
		return allows, ends, byPause
	case d.Basis == policies.BasisMessage:
		return allows, ends, byPublisher
	case d.Basis == policies.BasisPublished && d.Allowed:
		// Time only takes allowances away: what was allowed at publication was allowed before it.
		return same, []time.Time{r.judge.made}, byPublication
	}
	return same, ends, ""
}

func (r *replayer) check(ctx context.Context, d *store.Decision) error {
	agrees, times, unchecked := r.expectation(d)
	if unchecked == "" {
		r.Checked++
	} else {
		r.unchecked[unchecked]++
	}
	for _, at := range times {
		for i, purpose := range d.Purposes() {
			verdict, err := r.judge.decide(ctx, d.Topic, purpose, at)
			if err != nil {
				return err
			}
			if i == 0 && !agrees(verdict) || i > 0 && !verdict.Allowed {
				r.disagree(d, verdict, fmt.Sprintf("the log says %s, but for %q at %s the Rego of revision %d says %s",
					inWords(d.Verdict), purpose, at.Format(time.RFC3339), d.Revision, inWords(verdict)))
				return nil
			}
		}
	}
	return nil
}

func inWords(v policies.Verdict) string {
	if v.Allowed {
		return fmt.Sprintf("delivered (%s)", v.Reason)
	}
	return fmt.Sprintf("denied (%s)", v.Reason)
}

func (r *replayer) disagree(d *store.Decision, rego policies.Verdict, message string) {
	if r.DisagreementCount++; len(r.Disagreements) < mostDisagreements {
		r.Disagreements = append(r.Disagreements, Disagreement{*d, rego, message})
	}
}

func (r *replayer) find(ctx context.Context, d *store.Decision) error {
	var messages []string
	for _, purpose := range d.Purposes() {
		found, err := r.rules.Findings(ctx, policies.Decision{
			Kind: d.Kind, Client: d.Client, Principal: d.Principal, Topic: d.Topic, Purpose: purpose, Verdict: d.Verdict,
			Basis: d.Basis, Detail: d.Detail, Revision: d.Revision, Count: d.Count, First: d.First, Last: d.Last,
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
		if r.findings[message], f.Rows, f.Count = f, f.Rows+1, f.Count+d.Count; len(f.Examples) < mostExamples {
			f.Examples = append(f.Examples, *d)
		}
	}
	return nil
}

func (r *replayer) result() Replay {
	r.OK, r.Disagreements = r.DisagreementCount == 0, append([]Disagreement{}, r.Disagreements...)
	r.Unchecked, r.Findings = []Unchecked{}, []*Finding{}
	for _, why := range slices.Sorted(maps.Keys(r.unchecked)) {
		r.Unchecked = append(r.Unchecked, Unchecked{why, r.unchecked[why]})
	}
	for _, message := range slices.Sorted(maps.Keys(r.findings)) {
		r.Findings = append(r.Findings, r.findings[message])
	}
	return r.Replay
}
