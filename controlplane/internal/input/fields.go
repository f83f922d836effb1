package input

import (
	"cmp"
	"errors"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/telos-mqtt/telos/policies"
)

const (
	mostNameBytes = 256
	mostRoles     = 256
)

// Blame names the field behind a refusal.
func Blame(field string, err error) error {
	if refusal, ok := errors.AsType[*policies.Refusal](err); ok {
		return refusal.At(field)
	}
	return err
}

// Invalid refuses the value of a field.
func Invalid(field, format string, args ...any) error {
	return policies.Refuse(policies.Invalid, format, args...).At(field)
}

// Filter parses a topic filter that is required.
func Filter(field, s string) (policies.Filter, error) {
	if s == "" {
		return "", Invalid(field, "%s is required", field)
	}
	filter, err := policies.ParseFilter(s)
	return filter, Blame(field, err)
}

// Purposes parses a list of purposes.
func Purposes(field string, list []string) ([]policies.Purpose, error) {
	purposes, err := policies.ParsePurposes(list)
	return purposes, Blame(field, err)
}

// Reservation is a reservation as a user wrote it, in a request or in a row of a file.
type Reservation struct {
	Filter    string
	Allow     []string
	Prohibit  []string
	ExpiresAt *time.Time
	Note      string
}

// Change returns the change that makes r, or a refusal of its first bad field.
func (r Reservation) Change() (policies.Change, error) { return r.ChangeWith(Purposes) }

// ChangeWith is Change with a stand-in for Purposes.
func (r Reservation) ChangeWith(parse func(field string, list []string) ([]policies.Purpose, error)) (
	policies.Change, error,
) {
	filter, badFilter := Filter("filter", r.Filter)
	allow, badAllow := parse("allow", r.Allow)
	prohibit, badProhibit := parse("prohibit", r.Prohibit)
	expires, badExpiry := Expiry(r.ExpiresAt)
	c := policies.Change{
		Kind: policies.Reserve, Filter: filter, Allow: allow, Prohibit: prohibit, ExpiresAt: expires, Note: r.Note,
	}
	return c, cmp.Or(badFilter, badAllow, badProhibit, badExpiry)
}

// Expiry returns a time as it is stored: in UTC and to the microsecond. The zero time means no expiry.
func Expiry(at *time.Time) (time.Time, error) {
	if at == nil {
		return time.Time{}, nil
	}
	utc := at.UTC().Truncate(time.Microsecond)
	if utc.Year() < 1970 || utc.Year() > 9999 {
		return utc, Invalid("expires_at", "expires_at must be in the years 1970 to 9999; leave it out for no expiry")
	}
	return utc, nil
}

// CheckName refuses what cannot be the name of a principal or a role.
func CheckName(field, name string) error {
	if name == "" || len(name) > mostNameBytes || !utf8.ValidString(name) ||
		strings.ContainsFunc(name, unicode.IsControl) {
		return Invalid(field, "a name must be 1 to %d bytes of UTF-8 without control characters", mostNameBytes)
	}
	return nil
}

// CheckRoles refuses too many roles, or one with a bad name.
func CheckRoles(roles []string) error {
	if len(roles) > mostRoles {
		return Invalid("roles", "%d roles are listed; the limit is %d", len(roles), mostRoles)
	}
	for _, role := range roles {
		if err := CheckName("roles", role); err != nil {
			return err
		}
	}
	return nil
}
