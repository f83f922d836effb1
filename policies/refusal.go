package policies

import (
	"fmt"
	"strconv"
)

// RefusalKind says what the sender of a refused request can do about it.
type RefusalKind string

// The kinds of refusal.
const (
	Invalid         RefusalKind = "invalid"         // the request is malformed or breaks a rule
	Unauthenticated RefusalKind = "unauthenticated" // the credentials are missing or wrong
	Forbidden       RefusalKind = "forbidden"       // the sender lacks the right
	NotFound        RefusalKind = "not_found"       // there is nothing by that name
	Conflict        RefusalKind = "conflict"        // things have changed since the sender looked
	OverLimit       RefusalKind = "over_limit"      // a size or rate limit was passed
	Unavailable     RefusalKind = "unavailable"     // the same request may work later
)

// Refusal is an error that is safe to show to whoever sent the request. Any
// other error may hold internals and belongs in the log alone.
type Refusal struct {
	Kind    RefusalKind
	Field   string // the JSON field at fault, if there is one
	Message string
}

// Refuse returns a Refusal with a formatted message.
func Refuse(kind RefusalKind, format string, args ...any) *Refusal {
	return &Refusal{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

// At returns a copy of r that blames field.
func (r *Refusal) At(field string) *Refusal {
	return &Refusal{Kind: r.Kind, Field: field, Message: r.Message}
}

func (r *Refusal) Error() string { return r.Message }

// quote keeps an error short however long the input that caused it.
func quote[S ~string](s S) string {
	const most = 120
	if len(s) > most {
		return strconv.Quote(string(s[:most])) + "…"
	}
	return strconv.Quote(string(s))
}
