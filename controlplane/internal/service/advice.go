package service

import (
	"context"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/policies"
)

// nearMissWarnings returns warnings of the filters and purposes that changes narrowly miss. visible says which filters
// they may name.
func (s *Service) nearMissWarnings(
	ctx context.Context, outcome ledger.Outcome, changes changeList, visible func(policies.Filter) bool,
) []string {
	c := meant.Change{Before: outcome.Before.Snapshot, After: outcome.After.Snapshot, Visible: visible}
	if changes.count == 1 {
		c.Change = changes.at(0)
		c.Subscribed = s.plainSubscriptions(c.Change)
		return s.Adviser.Warnings(ctx, c)
	}
	var warnings []string
	for i := 0; i < changes.count && len(warnings) < mostWarnings; i++ {
		c.Change = changes.at(i)
		if warning := meant.ImportedRow(c); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	return warnings
}

func (s *Service) plainSubscriptions(c policies.Change) (filters []policies.Filter) {
	if c.Kind != policies.Presubscribe {
		return nil
	}
	session, _ := s.client(c.Client)
	for _, sub := range session.Subscriptions {
		if sub.Plain {
			filters = append(filters, sub.Filter)
		}
	}
	return filters
}

// ExplainWithWarnings is Explain, with a warning if a question about the present narrowly misses a reservation.
func (s *Service) ExplainWithWarnings(ctx context.Context, q Question) (policies.Explanation, error) {
	x, err := s.Explain(ctx, q)
	if err == nil && q.Revision == nil && q.At == nil {
		purpose, _ := policies.ParsePurpose(q.Purpose) // Explain has checked it, and none stays none
		x.Warnings = meant.Explanation(s.Ledger.State().Snapshot, x, q.Topic, purpose, time.Now())
	}
	return x, err
}

// withSuggestion adds the filter that was probably meant to the refusal of a removal that found nothing.
func withSuggestion(
	missing *policies.Refusal, state *ledger.State, c policies.Change, visible func(policies.Filter) bool,
) error {
	other := meant.Removal(state.Snapshot, c, visible)
	if other == "" {
		return missing
	}
	return policies.Refuse(missing.Kind, "%v; did you mean %.120q?", missing, other).At("filter")
}

// emptyRemovalWarnings warns of a command that removed nothing although something is on nearly its filter. A plain
// repeat gets no warning.
func emptyRemovalWarnings(outcome ledger.Outcome, c policies.Change, visible func(policies.Filter) bool) []string {
	if outcome.Before.Revision() != outcome.After.Revision() {
		return nil
	}
	other := meant.Removal(outcome.After.Snapshot, c, visible)
	if other == "" {
		return nil
	}
	return []string{fmt.Sprintf("nothing was removed, since nothing is on exactly %.120q; did you mean %.120q?",
		c.Filter, other)}
}
