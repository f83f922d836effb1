package service

import (
	"context"
	"io"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/bulk"
	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// NameFile is the names of principals: one on each line, a column of CSV or of a workbook, or a JSON list.
type NameFile struct {
	Roles    []string `json:"-" query:"roles" doc:"The roles of all in the list. Left out, existing principals keep theirs."`
	Replace  bool     `json:"-" query:"replace" doc:"Also give a new secret to principals that exist."`
	Column   string   `json:"-" query:"column" doc:"The header of the names. Left out, one such as name or device."`
	Encoding string   `json:"-" query:"encoding" doc:"Such as windows-1251. Left out, text is Unicode or Windows-1252."`
	Sheet    string   `json:"-" query:"sheet" doc:"The sheet of a workbook. Left out, the one with the names."`

	File io.Reader `json:"-" body:"text/plain,text/csv,application/json,application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"`
}

// GenerateSecrets makes a principal with a random password for each name: all of them or none. Only the result holds
// the passwords.
func (s *Service) GenerateSecrets(ctx context.Context, w Write, in NameFile) (Result, error) {
	if err := input.CheckRoles(in.Roles); err != nil {
		return Result{}, err
	}
	var claim memory.Claim
	defer claim.Release()
	options := bulk.NameOptions{Encoding: in.Encoding, Sheet: in.Sheet, Column: in.Column}
	names, err := bulk.ReadNames(in.File, options, &claim)
	if err != nil {
		return Result{}, err
	}
	secrets, records := make([]restapi.Secret, len(names.List)), make([]store.Record, len(names.List))
	for i, name := range names.List {
		secret, hash := identity.NewSecret()
		c := policies.Change{Kind: policies.PutPrincipal, Principal: name, Roles: in.Roles}
		secrets[i], records[i] = restapi.Secret{Name: name, Secret: secret}, store.Record{
			Change: c, NewPassword: true, Secret: hash,
		}
	}
	existing := 0
	result, err := s.write(ctx, w, proposal{records: records, rows: names.Rows, version: (*ledger.State).Revision,
		finish: func(state *ledger.State) (final []store.Record, err error) {
			final, existing, err = in.fit(state, records, names.Rows)
			return final, err
		}})
	if err != nil {
		return result, err
	}
	if existing > 0 {
		result.warn("principals that exist lose their old password, and their clients stay connected: %d", existing)
	}
	if in.Roles == nil && existing < len(records) {
		result.warn("no roles were given, so new principals can log in and do nothing else")
	}
	result.warnOfWildNames(names.List...)
	result.Warnings, result.Imported = slices.Insert(result.Warnings, 0, names.Warnings...), new(len(records))
	if !w.DryRun {
		result.Secrets = secrets
	}
	return result, nil
}

// fit returns records as they may follow state, and how many of their principals exist. Even one without a password
// needs Replace, because a secret would be a new way to log in as it.
func (in NameFile) fit(
	state *ledger.State, records []store.Record, rows []int,
) (final []store.Record, existing int, err error) {
	final = keepRoles(state, records, in.Roles)
	faults := input.RowFaults{Unit: "row"}
	for i := range final {
		old, exists := state.Principal(final[i].Principal)
		if !exists {
			continue
		}
		existing++
		if !in.Replace && !faults.Add(rows[i], policies.Refuse(policies.Conflict,
			"there is a principal %.120q already; leave it out, or ask to replace its password", old.Name).At("name")) {
			break
		}
	}
	return final, existing, faults.Err()
}
