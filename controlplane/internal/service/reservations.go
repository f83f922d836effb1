package service

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// NewReservation is a reservation as a user gives it.
type NewReservation struct {
	Filter    string     `json:"filter"`
	Allow     []string   `json:"allow,omitempty"`
	Prohibit  []string   `json:"prohibit,omitempty"`
	ExpiresAt *time.Time `json:"expires_at,omitempty" doc:"From then on it allows nothing and still prohibits."`
	Note      string     `json:"note,omitempty"`
}

// Reserve makes a reservation, in place of the one on the same filter.
func (s *Service) Reserve(ctx context.Context, w Write, r NewReservation) (Result, error) {
	c, err := input.Reservation(r).Change()
	if err != nil {
		return Result{}, err
	}
	result, err := s.write(ctx, w, proposal{records: one(c), version: reservationVersion(c.Filter)})
	result.warnOfEscapes(c.Filter)
	return result, err
}

func (r *Result) warnOfEscapes(filter policies.Filter) {
	if !strings.Contains(string(filter), "HASH") && !strings.Contains(string(filter), "PLUS") {
		return
	}
	if meant := policies.Unescape(string(filter), "HASH", "PLUS"); meant != string(filter) {
		r.warn("in a body HASH and PLUS are plain names; for wildcards write %.120q", meant)
	}
}

func reservationVersion(filter policies.Filter) func(*ledger.State) uint64 {
	return func(state *ledger.State) uint64 {
		r, _ := state.Reservation(filter)
		return r.Revision
	}
}

// ByFilter names what is on one filter.
type ByFilter struct {
	Filter string `json:"filter,omitempty" query:"filter,filter"`
}

// Unreserve removes the reservation on a filter.
func (s *Service) Unreserve(ctx context.Context, w Write, by ByFilter) (Result, error) {
	filter, err := input.Filter("filter", by.Filter)
	if err != nil {
		return Result{}, err
	}
	return s.remove(ctx, w, policies.Change{Kind: policies.Unreserve, Filter: filter}, reservationVersion(filter),
		nothingOn("reservation", filter))
}

// remove makes a change that needs its object to exist.
func (s *Service) remove(
	ctx context.Context, w Write, c policies.Change, version func(*ledger.State) uint64, missing *policies.Refusal,
) (Result, error) {
	result, err := s.write(ctx, w, proposal{records: one(c), version: version,
		finish: func(state *ledger.State) ([]store.Record, error) {
			if version(state) == 0 {
				return nil, missing
			}
			return one(c), nil
		}})
	if errors.Is(err, missing) {
		err = withSuggestion(missing, s.Ledger.State(), c, w.Caller.Covers)
	}
	return result, err
}

func nothingOn(what string, filter policies.Filter) *policies.Refusal {
	hint := ""
	if strings.HasSuffix(string(filter), "/") {
		hint = "; a # ends a URL, so write HASH or %23"
	}
	return policies.Refuse(policies.NotFound, "there is no %s on %.120q%s", what, filter, hint).At("filter")
}

// FilterQuery narrows a list of reservations or withdrawals.
type FilterQuery struct {
	Filter   string `json:"-" query:"filter,filter" doc:"Only the one on exactly this filter."`
	Within   string `json:"-" query:"within,filter" doc:"Only those wholly inside this filter."`
	Overlaps string `json:"-" query:"overlaps,filter" doc:"Only those that share a topic with this topic or filter."`
	Search
	Paging
}

// keep returns a test of whether a filter is asked for, and the caller's to see.
func (q FilterQuery) keep(caller identity.Caller) func(policies.Filter) bool {
	return func(filter policies.Filter) bool {
		overlaps := q.Overlaps == ""
		if !overlaps {
			_, overlaps = filter.Intersect(policies.Filter(q.Overlaps))
		}
		return overlaps && caller.Covers(filter) && (q.Within == "" || policies.Filter(q.Within).Covers(filter))
	}
}

func (q FilterQuery) reservations(state *ledger.State) iter.Seq[policies.Reservation] {
	if q.Filter != "" {
		return only(state.Reservation(policies.Filter(q.Filter)))
	}
	if region := cmp.Or(q.Within, q.Overlaps); region != "" {
		return state.Overlapping(policies.Filter(region))
	}
	return state.Reservations()
}

// ReservationQuery narrows a list of reservations.
type ReservationQuery struct {
	FilterQuery
	Warnings bool `json:"-" query:"warnings" doc:"Add the warnings that each would get if it were made now."`
}

// Reservations lists reservations by filter.
func (s *Service) Reservations(
	state *ledger.State, caller identity.Caller, q ReservationQuery,
) (Page[ReservationView], error) {
	keep, now := q.keep(caller), time.Now()
	page, err := pageOf(q.Paging, q.reservations(state), func(r policies.Reservation) string {
		return string(r.Filter)
	},
		func(r policies.Reservation) bool {
			return keep(r.Filter) && (q.finds(r.Allow, string(r.Filter), r.Note) || q.finds(r.Prohibit))
		})
	return mapPage(page, func(r policies.Reservation) ReservationView {
		switch {
		case !q.Warnings:
			return ReservationView{Reservation: r}
		case caller.Scope == identity.ScopeReservations: // the other warnings name filters that may not be its own
			return ReservationView{
				Reservation: r,
				Warnings:    append([]string{}, state.Undeclared(slices.Concat(r.Allow, r.Prohibit)...)...),
			}
		}
		c := policies.Change{
			Kind: policies.Reserve, Filter: r.Filter, Allow: r.Allow, Prohibit: r.Prohibit, ExpiresAt: r.ExpiresAt,
		}
		return ReservationView{Reservation: r, Warnings: append([]string{}, state.Warnings(c, now)...)}
	}), err
}

// NewWithdrawal withdraws consent to purposes.
type NewWithdrawal struct {
	Filter   string   `json:"filter"`
	Purposes []string `json:"purposes" doc:"\"*\" withdraws all."`
	Note     string   `json:"note,omitempty" doc:"For the record, such as how consent was withdrawn. Left out, an earlier one stays."`
}

// Withdraw adds to what is withdrawn on a filter.
func (s *Service) Withdraw(ctx context.Context, w Write, in NewWithdrawal) (Result, error) {
	filter, badFilter := input.Filter("filter", in.Filter)
	purposes, badPurposes := input.Purposes("purposes", in.Purposes)
	if err := cmp.Or(badFilter, badPurposes); err != nil {
		return Result{}, err
	}
	c := policies.Change{Kind: policies.Withdraw, Filter: filter, Purposes: purposes, Note: in.Note}
	// A first withdrawal on a filter is checked against the reservation there.
	version := func(state *ledger.State) uint64 {
		return cmp.Or(withdrawalVersion(filter)(state), reservationVersion(filter)(state))
	}
	result, err := s.write(ctx, w, proposal{records: one(c), version: version})
	result.warnOfEscapes(filter)
	return result, err
}

func withdrawalVersion(filter policies.Filter) func(*ledger.State) uint64 {
	return func(state *ledger.State) uint64 {
		w, _ := state.Withdrawal(filter)
		return w.Revision
	}
}

// Lifting names withdrawn purposes.
type Lifting struct {
	ByFilter
	Purposes []string `json:"purposes,omitempty" query:"purposes" doc:"All of them, if left out."`
}

// Lift ends a withdrawal, or part of it.
func (s *Service) Lift(ctx context.Context, w Write, in Lifting) (Result, error) {
	filter, badFilter := input.Filter("filter", in.Filter)
	purposes, badPurposes := input.Purposes("purposes", in.Purposes)
	if err := cmp.Or(badFilter, badPurposes); err != nil {
		return Result{}, err
	}
	if in.Purposes != nil && len(purposes) == 0 {
		return Result{}, input.Invalid("purposes", "purposes is empty; leave it out to lift the whole withdrawal")
	}
	records := one(policies.Change{Kind: policies.Lift, Filter: filter, Purposes: purposes})
	missing := nothingOn("withdrawal", filter)
	finish := func(state *ledger.State) ([]store.Record, error) {
		withdrawal, ok := state.Withdrawal(filter)
		if !ok {
			return nil, missing
		}
		for _, p := range purposes {
			if !slices.Contains(withdrawal.Purposes, p) {
				return nil, policies.Refuse(policies.NotFound, "the withdrawal on %.120q does not list %q", filter, p).
					At("purposes")
			}
		}
		return records, nil
	}
	result, err := s.write(ctx, w, proposal{records: records, version: withdrawalVersion(filter), finish: finish})
	if errors.Is(err, missing) {
		err = withSuggestion(missing, s.Ledger.State(), records[0].Change, w.Caller.Covers)
	}
	return result, err
}

// Withdrawals lists withdrawals by filter.
func (s *Service) Withdrawals(
	state *ledger.State, caller identity.Caller, q FilterQuery,
) (Page[policies.Withdrawal], error) {
	all, keep := state.Withdrawals(), q.keep(caller)
	if q.Filter != "" {
		all = only(state.Withdrawal(policies.Filter(q.Filter)))
	}
	return pageOf(q.Paging, all, func(w policies.Withdrawal) string { return string(w.Filter) },
		func(w policies.Withdrawal) bool {
			return keep(w.Filter) && q.finds(w.Purposes, string(w.Filter), w.Note)
		})
}
