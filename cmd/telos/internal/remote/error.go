package remote

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"unicode"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// The exit statuses of the command line, which scripts rely on.
const (
	StatusFailed      = 1 // the request was refused as invalid, or anything not listed here
	StatusUsage       = 2 // the command line itself is wrong
	StatusUnavailable = 3 // no server answers, or it cannot serve now; trying again may work
	StatusDenied      = 4 // the token is missing or wrong, or lacks the right
	StatusNotFound    = 5
	StatusConflict    = 6 // someone else changed it first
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

// ExitStatus returns the status for the process to end with.
func (e *Error) ExitStatus() int { return e.Status }

// Printable returns text with each control character but newline and tab
// spelt out, so that what others wrote cannot steer a terminal.
func Printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) && r != '\n' && r != '\t' {
			fmt.Fprintf(&b, `\x%02x`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// reword returns an error of the client of server as a message that names the flag to check.
func reword(server string, err error) error {
	if problem, ok := errors.AsType[*restapi.Problem](err); ok {
		return refusal(problem.Status, describe(problem))
	}
	if foreign, ok := errors.AsType[*restclient.StatusError](err); ok {
		return refusal(foreign.Code,
			fmt.Sprintf("%s answered %s, and not as Telos does; check --server", server, foreign.Status))
	}
	if malformed, ok := errors.AsType[*restclient.MalformedError](err); ok {
		return fmt.Errorf("the answer of %s is not what Telos sends (%w); check --server", server, malformed.Cause)
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return Errorf(StatusUnavailable,
			"cannot trust %s: %v; give --ca-file, and --server with the name in its certificate",
			server, errors.Unwrap(err))
	}
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	return Errorf(StatusUnavailable, "cannot reach the server at %s: %v", server, err)
}

// describe returns a problem's detail, with a line for each cause that the detail does not name already.
func describe(problem *restapi.Problem) string {
	message := cmp.Or(problem.Detail, problem.Title)
	for _, fault := range problem.Errors {
		if !strings.Contains(problem.Detail, fault.Message) {
			message += "\n" + strings.TrimPrefix(fault.Location+": "+fault.Message, ": ")
		}
	}
	return message
}

func refusal(code int, message string) error {
	if code == http.StatusUnauthorized {
		message += " (check --token or TELOS_TOKEN)"
	}
	return &Error{Message: Printable(message), Status: exitStatus(code), HTTP: code}
}

func exitStatus(code int) int {
	switch code {
	case http.StatusUnauthorized, http.StatusForbidden:
		return StatusDenied
	case http.StatusNotFound:
		return StatusNotFound
	case http.StatusConflict, http.StatusPreconditionFailed:
		return StatusConflict
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return StatusUnavailable
	}
	return StatusFailed
}
