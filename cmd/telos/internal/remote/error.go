package remote

import (
	"cmp"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"unicode"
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

func (c *Client) unreachable(err error) error {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return Errorf(StatusUnavailable, "cannot trust %s: %v; give --ca-file, and --server with the name in its certificate", c.base, errors.Unwrap(err))
	}
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	return Errorf(StatusUnavailable, "cannot reach the server at %s: %v", c.base, err)
}

// refusal reads an RFC 9457 problem.
func (c *Client) refusal(response *http.Response) error {
	var problem struct {
		Title, Detail string
		Errors        []struct{ Location, Message string }
	}
	const most = 1 << 20
	// What is no problem document leaves the fields empty.
	_ = json.NewDecoder(io.LimitReader(response.Body, most)).Decode(&problem)
	message := cmp.Or(problem.Detail, problem.Title, fmt.Sprintf("%s answered %s, and not as Telos does; check --server", c.base, response.Status))
	for _, e := range problem.Errors {
		if !strings.Contains(problem.Detail, e.Message) {
			message += "\n" + strings.TrimPrefix(e.Location+": "+e.Message, ": ")
		}
	}
	if response.StatusCode == http.StatusUnauthorized {
		message += " (check --token or TELOS_TOKEN)"
	}
	return &Error{Message: Printable(message), Status: exitStatus(response.StatusCode), HTTP: response.StatusCode}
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
