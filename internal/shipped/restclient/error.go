package restclient

import (
	"encoding/json"
	"io"
	"net/http"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// mostProblemBytes limits how much of a refusal is read.
const mostProblemBytes = 8 << 20

// StatusError is a refusal without a problem document. It did not come from the API, but from a proxy, say.
type StatusError struct {
	Code   int
	Status string // such as "502 Bad Gateway"
}

func (e *StatusError) Error() string { return "the answer is " + e.Status + ", and names no problem" }

// MalformedError is a successful answer that is not the JSON that was expected.
type MalformedError struct{ Cause error }

func (e *MalformedError) Error() string { return "the answer cannot be read: " + e.Cause.Error() }

func (e *MalformedError) Unwrap() error { return e.Cause }

func readRefusal(response *http.Response) error {
	var problem restapi.Problem
	// A body that is not a problem document leaves the fields empty.
	_ = json.NewDecoder(io.LimitReader(response.Body, mostProblemBytes)).Decode(&problem)
	if problem.Detail == "" && problem.Title == "" {
		return &StatusError{Code: response.StatusCode, Status: response.Status}
	}
	problem.Status = response.StatusCode
	return &problem
}
