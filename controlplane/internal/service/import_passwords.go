package service

import (
	"cmp"
	"context"
	"io"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// PasswordFile is a file that mosquitto_passwd wrote.
type PasswordFile struct {
	Roles    []string  `json:"-" query:"roles" doc:"The roles of all in the file. Left out, existing principals keep theirs."`
	Encoding string    `json:"-" query:"encoding" doc:"Such as windows-1251. Left out, text is Unicode or Windows-1252."`
	File     io.Reader `json:"-" body:"text/plain"`
}

// ImportPasswords makes a principal of each line, or changes its password: all of them or none.
func (s *Service) ImportPasswords(ctx context.Context, w Write, in PasswordFile) (Result, error) {
	if err := checkRoles(in.Roles); err != nil {
		return Result{}, err
	}
	file, err := textfile.Open(in.File, textfile.Options{Encoding: in.Encoding})
	if err != nil {
		return Result{}, unreadable(err)
	}
	var claim memory.Claim
	defer claim.Release()
	records, err := readPasswords(file, in.Roles, &claim)
	if err != nil {
		return Result{}, err
	}
	keepRoles := func(state *ledger.State) ([]store.Record, error) {
		final := slices.Clone(records)
		for i := 0; i < len(final) && in.Roles == nil; i++ {
			old, _ := state.Principal(final[i].Principal)
			final[i].Roles = old.Roles
		}
		return final, nil
	}
	result, err := s.write(ctx, w, proposal{records: records, version: (*ledger.State).Revision, finish: keepRoles})
	if in.Roles == nil {
		result.warn("no roles were given, so new principals can log in and do nothing else")
	}
	result.Warnings, result.Imported = slices.Insert(result.Warnings, 0, file.Warnings()...), new(len(records))
	return result, err
}

func readPasswords(file *textfile.File, roles []string, claim *memory.Claim) (records []store.Record, err error) {
	faults, lines := rowFaults{unit: "line"}, map[string]int{}
	var full error
	err = file.Lines(func(number int, line string) bool {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			return true
		}
		name, hash, err := readPassword(line)
		if err == nil && lines[name] != 0 {
			err = invalid("name", "%.120q is on line %d already", name, lines[name])
		}
		if err == nil {
			c := policies.Change{Kind: policies.PutPrincipal, Principal: name, Roles: roles}
			lines[name], records = number, append(records, store.Record{Change: c, NewPassword: true, Secret: hash})
		}
		if !claim.Grow(memoryPerRow + memoryPerByte*len(line)) {
			full = noRoom("line", number)
		}
		return full == nil && faults.add(number, err) && !faults.longPast(number) && len(records) <= mostImportRows
	})
	switch err = cmp.Or(err, full); {
	case err != nil:
		return nil, unreadable(err)
	case len(records) > mostImportRows:
		return nil, unreadable(invalid("", "a file holds at most %d principals", mostImportRows))
	case len(records) == 0 && faults.err() == nil:
		return nil, policies.Refuse(policies.Invalid, "the password file names nobody")
	}
	return records, faults.err()
}

func readPassword(line string) (name, hash string, err error) {
	name, hash, found := strings.Cut(line, ":")
	if !found {
		return "", "", invalid("", "a line must read name:hash, as mosquitto_passwd writes it")
	}
	name, hash = strings.TrimSpace(name), strings.TrimSpace(hash)
	if err := identity.CheckHash(hash); err != nil {
		return "", "", invalid("password", "%v", err)
	}
	return name, hash, checkName("name", name)
}
