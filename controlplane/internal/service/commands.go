package service

import (
	"cmp"
	"context"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Submit carries out a command that came over MQTT.
func (s *Service) Submit(ctx context.Context, sender policies.Sender, c policies.Change) (policies.Receipt, error) {
	p := proposal{authorize: func(state *ledger.State, _ policies.Change) error {
		return s.authorizeCommand(state, sender, c)
	}}
	var unbound []string
	switch c.Kind {
	case policies.Presubscribe:
		c.Principal, unbound = s.ownerOf(c.Client)
	case policies.Reserve, policies.Unreserve, policies.Withdraw, policies.Lift, policies.Unpresubscribe,
		policies.SetSetting, policies.Clear, policies.Mark:
	case policies.Reload:
		if err := p.authorize(s.Ledger.State(), c); err != nil {
			return policies.Receipt{}, err
		}
		marked, err := s.Ledger.Marked(ctx)
		if err != nil {
			return policies.Receipt{}, err
		}
		p.records = marked
	default:
		return policies.Receipt{}, policies.Refuse(policies.Invalid, "a change of the kind %q cannot be made over MQTT",
			c.Kind)
	}
	if err := s.planCommand(ctx, &p, append(one(c), p.records...)); err != nil {
		return policies.Receipt{}, err
	}
	origin := store.Origin{
		Author: cmp.Or(sender.Identity.Principal, "anonymous"), Client: sender.Client, Via: store.ViaMQTT,
	}
	outcome, err := s.propose(ctx, origin, sender.Identity.Principal, p, false)
	if err != nil {
		return policies.Receipt{}, err
	}
	if held, _ := outcome.After.Presubscription(c.Client, c.Filter); held.Principal != "" {
		unbound = nil
	}
	visible := func(filter policies.Filter) bool {
		elsewhere := c
		elsewhere.Filter = filter
		return s.authorizeCommand(outcome.After, sender, elsewhere) == nil
	}
	r := receipt(outcome, listOf(one(c)))
	r.Warnings = slices.Insert(r.Warnings, 0, slices.Concat(expiryWarnings(outcome.After.Snapshot, c),
		s.nearMissWarnings(ctx, outcome, listOf(one(c)), visible), emptyRemovalWarnings(outcome, c, visible))...)
	r.Warnings = append(r.Warnings, unbound...)
	if c.Kind == policies.SetSetting {
		r.Warnings = append(r.Warnings, s.overruledSettings(outcome.After, p.records)...)
	}
	return r, nil
}

// planCommand gives p its records, and adds the expiries and notes that a command cannot name. The first of asked is
// the command itself, and the others are the reservations that a Reload brings back.
func (s *Service) planCommand(ctx context.Context, p *proposal, asked []store.Record) error {
	if err := s.Ledger.Current(ctx); err != nil {
		return err
	}
	seen, c := s.Ledger.State(), asked[0].Change
	if err := p.authorize(seen, c); err != nil {
		return err
	}
	inherited, err := inheritedExpiries(seen.Snapshot, asked)
	if err != nil {
		return err
	}
	p.records = keepingTerms(seen.Snapshot, asked, inherited) // for the refuse rules
	p.finish = func(state *ledger.State) ([]store.Record, error) {
		records := keepingTerms(state.Snapshot, asked, inherited)
		if inForce(state, records[0].Change) {
			return nil, nil
		}
		return records, refuseDroppingTerms(state.Snapshot, c)
	}
	return nil
}

func (s *Service) authorizeCommand(state *ledger.State, sender policies.Sender, c policies.Change) error {
	rights := state.Rights(sender.Identity, sender.Client)
	hive := c.Kind == policies.Clear || c.Kind == policies.Mark || c.Kind == policies.Reload ||
		c.Kind == policies.SetSetting && policies.IsHiveSetting(c.Key)
	if hive && s.HivePBACCompat && rights.MayConnect() {
		return nil
	}
	return rights.Authorize(c)
}

// inForce reports whether c would change nothing. Devices repeat their commands
// at every connect, and those repeats cost no revision and no write to disk.
func inForce(state *ledger.State, c policies.Change) bool {
	switch c.Kind {
	case policies.Reserve:
		r, ok := state.Reservation(c.Filter)
		return ok && slices.Equal(r.Allow, c.Allow) && slices.Equal(r.Prohibit, c.Prohibit) &&
			r.ExpiresAt.Equal(c.ExpiresAt) && r.Note == c.Note
	case policies.Unreserve:
		_, ok := state.Reservation(c.Filter)
		return !ok
	case policies.Withdraw:
		w, _ := state.Withdrawal(c.Filter)
		return !slices.ContainsFunc(c.Purposes, func(p policies.Purpose) bool {
			return !slices.Contains(w.Purposes, p)
		})
	case policies.Lift:
		_, ok := state.Withdrawal(c.Filter)
		return !ok
	case policies.Presubscribe:
		p, ok := state.Presubscription(c.Client, c.Filter)
		return ok && p.Purpose == c.Purpose && p.Principal == c.Principal
	case policies.Unpresubscribe:
		_, ok := state.Presubscription(c.Client, c.Filter)
		return !ok
	default:
		return false
	}
}
