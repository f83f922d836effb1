package bulk

import (
	"cmp"
	"io"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// ReadPasswords reads a file that mosquitto_passwd wrote, and returns a principal with roles for each line. It grows
// claim by the memory that committing them will need.
func ReadPasswords(
	from io.Reader, encoding string, roles []string, claim *memory.Claim,
) (records []store.Record, warnings []string, err error) {
	file, err := textfile.Open(from, textfile.Options{Encoding: encoding})
	if err != nil {
		return nil, nil, unreadable(err)
	}
	records, err = readPasswords(file, roles, claim)
	return records, file.Warnings(), err
}

func readPasswords(file *textfile.File, roles []string, claim *memory.Claim) (records []store.Record, err error) {
	faults, lines := input.RowFaults{Unit: "line"}, map[string]int{}
	var full error
	err = file.Lines(func(number int, line string) bool {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			return true
		}
		name, hash, err := readPassword(line)
		if err == nil && lines[name] != 0 {
			err = input.Invalid("name", "%.120q is on line %d already", name, lines[name])
		}
		if err == nil {
			c := policies.Change{Kind: policies.PutPrincipal, Principal: name, Roles: roles}
			lines[name], records = number, append(records, store.Record{Change: c, NewPassword: true, Secret: hash})
		}
		if !claim.Grow(memoryPerRow + memoryPerByte*len(line)) {
			full = noRoom("line", number)
		}
		return full == nil && faults.Add(number, err) && !faults.LongPast(number) && len(records) <= mostRows
	})
	err = cmp.Or(err, full)
	switch {
	case err != nil:
		return nil, unreadable(err)
	case len(records) > mostRows:
		return nil, unreadable(input.Invalid("", "a file holds at most %d principals", mostRows))
	case len(records) == 0 && faults.Err() == nil:
		return nil, policies.Refuse(policies.Invalid, "the password file names nobody")
	}
	return records, faults.Err()
}

func readPassword(line string) (name, hash string, err error) {
	name, hash, found := strings.Cut(line, ":")
	if !found {
		return "", "", input.Invalid("", "a line must read name:hash, as mosquitto_passwd writes it")
	}
	name, hash = strings.TrimSpace(name), strings.TrimSpace(hash)
	if err := identity.CheckHash(hash); err != nil {
		return "", "", input.Invalid("password", "%v", err)
	}
	return name, hash, input.CheckName("name", name)
}
