package exit

import (
	"errors"
	"fmt"
)

// The exit statuses. Scripts rely on them, and docs/cli.md lists them.
const (
	Failed      = 1 // the request was refused as invalid, or anything not listed here
	Usage       = 2 // the command line itself is wrong
	Unavailable = 3 // no server answers, or it cannot serve now; trying again may work
	BenchFaults = 3 // "telos bench" found a message that was lost, repeated or wrongly delivered
	Denied      = 4 // the token is missing or wrong, or lacks the right
	NotFound    = 5
	Conflict    = 6 // it exists already, is in use, or someone else changed it first
	// NotDelivered is from "telos explain". It lets a script tell a denial from a question that got no answer.
	NotDelivered = 7
)

// Error is a failure in plain words, with the exit status it calls for.
type Error struct {
	Message string
	Status  int
	HTTP    int // the server's status code, or 0 if it gave none
}

// Errorf returns an *Error.
func Errorf(status int, format string, args ...any) error {
	return &Error{Status: status, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }

// StatusOf returns the status that the process should end with after err, which is not nil.
func StatusOf(err error) int {
	if chosen, ok := errors.AsType[*Error](err); ok {
		return chosen.Status
	}
	return Failed
}
