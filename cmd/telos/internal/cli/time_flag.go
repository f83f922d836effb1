package cli

import (
	"errors"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// TimeFlag is a flag that takes a time, a date, or a span from now.
type TimeFlag struct {
	At   *time.Time // nil until it is set
	Past bool       // if set, a span such as 24h means that long ago
}

// Type names the value in help.
func (*TimeFlag) Type() string { return "time" }

func (f *TimeFlag) String() string {
	if f.At == nil {
		return ""
	}
	return output.Time(*f.At)
}

// Set parses the flag's value.
func (f *TimeFlag) Set(text string) error {
	text = strings.TrimSpace(text)
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if at, err := time.Parse(layout, text); err == nil {
			f.At = &at
			return nil
		}
	}
	span, err := restapi.ParseAge(text)
	if err != nil || span <= 0 {
		return errors.New("give a time such as 2030-01-31T12:00:00Z, a date such as 2030-01-31, or a span such " +
			"as 12h or 30d")
	}
	if f.Past {
		span = -span
	}
	f.At = new(time.Now().Add(span))
	return nil
}

// ExpiryCell shows an expiry in a table.
func ExpiryCell(at time.Time) string {
	if !at.IsZero() && !at.After(time.Now()) {
		return output.Time(at) + " (expired)"
	}
	return output.Time(at)
}
