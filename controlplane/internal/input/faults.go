package input

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

const (
	// mostFaults limits how many faults of one file are listed.
	mostFaults = 100
	// mostRowsPastFault ends the search for more faults, so that the user hears of the first one soon.
	mostRowsPastFault = 10_000
)

// Fault is one thing wrong with a request.
type Fault = restapi.Fault

// Faults is a refusal with several causes.
type Faults struct {
	*policies.Refusal
	List []Fault
}

func (f *Faults) Unwrap() error { return f.Refusal }

// RowFaults collects what is wrong with the rows of a file.
type RowFaults struct {
	Unit  string // "row" or "line"
	kind  policies.RefusalKind
	list  []Fault
	other error // not the file's fault
}

// Add notes err, if there is one, and reports whether it is worth going on.
func (r *RowFaults) Add(row int, err error) bool {
	if err == nil {
		return true
	}
	refusal, ok := errors.AsType[*policies.Refusal](err)
	if !ok || refusal.Kind == policies.Unavailable {
		r.other = err
		return false
	}
	if r.kind == "" {
		r.kind = refusal.Kind
	}
	r.list = append(r.list, Fault{
		Location: fmt.Sprintf("%s %d", r.Unit, row), Message: refusal.Message, Field: refusal.Field, Row: row,
	})
	return len(r.list) < mostFaults
}

// LongPast reports whether row comes so long after the first fault that the search for more should end.
func (r *RowFaults) LongPast(row int) bool {
	return len(r.list) > 0 && row > r.list[0].Row+mostRowsPastFault
}

// Sort puts the faults in the order of their rows.
func (r *RowFaults) Sort() {
	slices.SortStableFunc(r.list, func(a, b Fault) int { return a.Row - b.Row })
}

// Err returns all the faults as one refusal, or nil if there are none. An error that is not the file's fault, such as
// a database that is down, is returned in their place.
func (r *RowFaults) Err() error {
	if r.other != nil || len(r.list) == 0 {
		return r.other
	}
	const mostInSummary = 10
	var summary []string
	for _, fault := range r.list[:min(len(r.list), mostInSummary)] {
		summary = append(summary, strings.TrimSuffix(fault.Location+", "+fault.Field, ", ")+": "+fault.Message)
	}
	if len(r.list) > mostInSummary {
		summary = append(summary, "and more")
	}
	return &Faults{policies.Refuse(r.kind, "nothing was imported: %s", strings.Join(summary, "; ")), r.list}
}
