package service

import (
	"errors"
	"fmt"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// mostFaults limits how many faults of one file are listed.
const mostFaults = 100

// Fault is one thing wrong with a request.
type Fault struct {
	Location string `json:"location" doc:"The field, the row, or the file and line."`
	Message  string `json:"message"`
	Field    string `json:"field,omitempty"`
	Row      int    `json:"row,omitempty"`
	File     string `json:"file,omitempty"`
	Line     int    `json:"line,omitempty"`
}

// Faults is a refusal with several causes.
type Faults struct {
	*policies.Refusal
	List []Fault
}

func (f *Faults) Unwrap() error { return f.Refusal }

// rowFaults collects what is wrong with the rows of a file.
type rowFaults struct {
	unit  string // "row" or "line"
	kind  policies.RefusalKind
	list  []Fault
	other error // not the file's fault
}

// add notes err, if there is one, and reports whether it is worth going on.
func (r *rowFaults) add(row int, err error) bool {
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
	r.list = append(r.list, Fault{Location: fmt.Sprintf("%s %d", r.unit, row), Message: refusal.Message, Field: refusal.Field, Row: row})
	return len(r.list) < mostFaults
}

func (r *rowFaults) err() error {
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

// blame names the field behind a refusal.
func blame(field string, err error) error {
	if refusal, ok := errors.AsType[*policies.Refusal](err); ok {
		return refusal.At(field)
	}
	return err
}

func invalid(field, format string, args ...any) error {
	return policies.Refuse(policies.Invalid, format, args...).At(field)
}

func parseFilter(field, s string) (policies.Filter, error) {
	if s == "" {
		return "", invalid(field, "%s is required", field)
	}
	filter, err := policies.ParseFilter(s)
	return filter, blame(field, err)
}

func parsePurposes(field string, list []string) ([]policies.Purpose, error) {
	purposes, err := policies.ParsePurposes(list)
	return purposes, blame(field, err)
}
