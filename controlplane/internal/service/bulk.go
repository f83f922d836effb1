package service

import (
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/bulk"
	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/policies"
)

// ExportReservations returns the reservations inside a filter, or all that the caller may see.
func (s *Service) ExportReservations(state *ledger.State, caller identity.Caller, within string) bulk.Export {
	var export bulk.Export
	q := FilterQuery{Within: within}
	keep := q.keep(caller)
	for r := range q.reservations(state) {
		if keep(r.Filter) {
			export = append(export, r)
		}
	}
	slices.SortFunc(export, func(a, b policies.Reservation) int { return cmp.Compare(a.Filter, b.Filter) })
	return export
}

// PasswordFile is a file that mosquitto_passwd wrote.
type PasswordFile struct {
	Roles    []string  `json:"-" query:"roles" doc:"The roles of all in the file. Left out, existing principals keep theirs."`
	Encoding string    `json:"-" query:"encoding" doc:"Such as windows-1251. Left out, text is Unicode or Windows-1252."`
	File     io.Reader `json:"-" body:"text/plain"`
}

// keepRoles returns a copy of records in which principals that exist keep their roles, unless roles are given.
func keepRoles(state *ledger.State, records []store.Record, given []string) []store.Record {
	final := slices.Clone(records)
	for i := 0; i < len(final) && given == nil; i++ {
		old, _ := state.Principal(final[i].Principal)
		final[i].Roles = old.Roles
	}
	return final
}

// ImportPasswords makes a principal of each line, or changes its password: all of them or none.
func (s *Service) ImportPasswords(ctx context.Context, w Write, in PasswordFile) (Result, error) {
	if err := input.CheckRoles(in.Roles); err != nil {
		return Result{}, err
	}
	var claim memory.Claim
	defer claim.Release()
	records, warnings, err := bulk.ReadPasswords(in.File, in.Encoding, in.Roles, &claim)
	if err != nil {
		return Result{}, err
	}
	finish := func(state *ledger.State) ([]store.Record, error) { return keepRoles(state, records, in.Roles), nil }
	result, err := s.write(ctx, w, proposal{records: records, version: (*ledger.State).Revision, finish: finish})
	if in.Roles == nil {
		result.warn("no roles were given, so new principals can log in and do nothing else")
	}
	result.Warnings, result.Imported = slices.Insert(result.Warnings, 0, warnings...), new(len(records))
	return result, err
}
