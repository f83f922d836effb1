package remote

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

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
		return exit.Errorf(exit.Unavailable,
			"cannot trust %s: %v; give --ca-file, and --server with the name in its certificate",
			server, errors.Unwrap(err))
	}
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	return exit.Errorf(exit.Unavailable, "cannot reach the server at %s: %v", server, err)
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
	return &exit.Error{Message: output.Printable(message), Status: exitStatus(code), HTTP: code}
}

func exitStatus(code int) int {
	switch code {
	case http.StatusUnauthorized, http.StatusForbidden:
		return exit.Denied
	case http.StatusNotFound:
		return exit.NotFound
	case http.StatusConflict, http.StatusPreconditionFailed:
		return exit.Conflict
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return exit.Unavailable
	}
	return exit.Failed
}
