package auditreport

import (
	"context"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/spill"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// mostNamed bounds the other withdrawals and purposes that a proof names in its sentences.
const mostNamed = 8

// proof is a withdrawal report.
type proof struct {
	Finding
	*draft
	eras  timeline
	start int // the era that began with the withdrawal; 0 if there is none

	others     []ConsentChange    // some withdrawals on these topics, for naming what was meant
	allowed    []policies.Purpose // some of those that reservations on these topics have allowed
	wasAllowed bool               // one has allowed the purpose, or part of it
	straddled  bool               // a row began before the withdrawal and went on after its end

	deliveries *spill.Sorter // by standing, purpose, client, principal and reason
	denials    *spill.Sorter // likewise, with no standing
}

// Withdrawal draws up the proof that a withdrawal held, or says why there is none.
func Withdrawal(ctx context.Context, trail *audit.Trail, q Question) (_ Document, err error) {
	if len(q.Topics) != 1 {
		return nil, policies.Refuse(policies.Invalid,
			"a withdrawal report takes exactly one topic filter, such as cars/7/#").At("topic")
	}
	p := &proof{Finding: Finding{
		Title: "Proof of a withdrawal of consent (GDPR Art. 7)", Topic: q.Topics[0],
		Limits: []string{}, Warnings: []string{}, Stopped: []Stoppage{},
	}}
	p.Purpose, err = policies.ParsePurpose(q.Purpose)
	if err != nil {
		return nil, policies.Refuse(policies.Invalid, "name the purpose that was withdrawn: %v", err).At("purpose")
	}
	p.draft, err = newDraft(ctx, trail)
	if err != nil {
		return nil, err
	}
	p.Generated, p.Until = p.Checkpoint.Time, p.coverage.Until
	p.deliveries, p.denials = p.newSorter(), p.newSorter()
	return p, p.finish(p.drawUp(ctx, q.Revision))
}

func (p *proof) drawUp(ctx context.Context, revision uint64) error {
	err := p.loadHistory(ctx)
	if err != nil {
		return err
	}
	p.choose(revision)
	if p.start == 0 {
		p.concludeNone(ctx, revision)
		return nil
	}
	for _, step := range []func(context.Context) error{p.addTraffic, p.addStoppages, p.addLimits} {
		err = step(ctx)
		if err != nil {
			return err
		}
	}
	p.conclude()
	return nil
}

func (p *proof) Outcome() Outcome { return p.Result }

func (p *proof) Alerts() []string {
	if p.Result == Held {
		return p.Warnings
	}
	return slices.Concat([]string{p.Summary}, p.Warnings, p.Limits)
}

func (p *proof) loadHistory(ctx context.Context) error {
	var (
		until     = p.Checkpoint.Changes.Seq
		hierarchy = p.trail.Ledger.State().Policy().Hierarchy
		covering  []store.Entry
	)
	take := func(e store.Entry) bool {
		e.Body, e.Record.Modules = "", nil
		covering = append(covering, e)
		return true
	}
	for _, kind := range []policies.ChangeKind{policies.SetPolicy, policies.SetSetting} {
		err := p.trail.Ledger.Entries(ctx, store.Query{Kind: kind, Until: until}, take)
		if err != nil {
			return err
		}
	}
	err := p.trail.Ledger.ConsentChanges(ctx, p.Topic, until, func(e store.Entry) {
		p.addConsent(&e)
		if e.Record.Kind == policies.Clear || e.Record.Filter.Covers(p.Topic) {
			take(e)
		}
		if e.Record.Kind == policies.Withdraw && len(p.others) < mostNamed {
			p.others = append(p.others, *changeOf(&e))
		}
		p.wasAllowed = p.wasAllowed || len(meant.Common(hierarchy, e.Record.Allow, []policies.Purpose{p.Purpose})) > 0
		for _, purpose := range e.Record.Allow {
			if len(p.allowed) < mostNamed && !slices.Contains(p.allowed, purpose) {
				p.allowed = append(p.allowed, purpose)
			}
		}
	})
	p.eras = newTimeline(covering, p.Purpose)
	return err
}

// choose finds the withdrawal that was in force at a revision, or with 0 the latest, and its end.
func (p *proof) choose(revision uint64) {
	for _, place := range p.eras.withdrawals() {
		if revision == 0 || p.eras[place].revision <= revision {
			p.start = place
		}
	}
	if revision > p.Checkpoint.Changes.Seq || revision != 0 && !p.eras[p.eras.at(revision)].stands {
		p.start = 0
	}
	if p.start == 0 {
		return
	}
	p.Withdrawal = p.eras[p.start].cause
	ended := slices.IndexFunc(p.eras[p.start:], func(e era) bool { return !e.stands })
	if ended >= 0 {
		p.Ended = p.eras[p.start+ended].cause
	}
}
