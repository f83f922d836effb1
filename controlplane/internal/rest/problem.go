package rest

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// sendTime is how long a client gets to take an answer.
const sendTime = 5 * time.Minute

// statusError is a fault in the use of HTTP itself. It is safe to show.
type statusError struct {
	status  int
	message string
}

func (e *statusError) Error() string { return e.message }

var statusOf = map[policies.RefusalKind]int{
	policies.Invalid: http.StatusBadRequest, policies.Unauthenticated: http.StatusUnauthorized,
	policies.Forbidden: http.StatusForbidden, policies.NotFound: http.StatusNotFound,
	policies.Conflict:  http.StatusConflict,
	policies.OverLimit: http.StatusTooManyRequests, policies.Unavailable: http.StatusServiceUnavailable,
}

func problemOf(err error) restapi.Problem {
	if e, ok := errors.AsType[*statusError](err); ok {
		return restapi.Problem{Status: e.status, Detail: e.message}
	}
	refusal, ok := errors.AsType[*policies.Refusal](err)
	if !ok && errors.Is(err, context.Canceled) {
		return restapi.Problem{Status: http.StatusServiceUnavailable, Detail: "the request was cut short"}
	}
	if !ok {
		return restapi.Problem{
			Status: http.StatusInternalServerError, Detail: "something went wrong in the server; its log has the cause",
		}
	}
	p := restapi.Problem{Status: statusOf[refusal.Kind], Detail: refusal.Message, Field: refusal.Field}
	if refusal.Kind == policies.Conflict && p.Field == "If-Match" {
		p.Status = http.StatusPreconditionFailed
	}
	if faults, ok := errors.AsType[*input.Faults](err); ok {
		p.Errors = faults.List
	} else if p.Field != "" {
		p.Errors = []input.Fault{{Location: p.Field, Message: p.Detail, Field: p.Field}}
	}
	return p
}

func (s *server) fail(w http.ResponseWriter, r *http.Request, err error) {
	p := problemOf(blameBody(r, err))
	p.Type, p.Title = "about:blank", http.StatusText(p.Status)
	switch p.Status {
	case http.StatusInternalServerError:
		s.Log.Error("a request failed", "method", r.Method, "path", r.URL.Path, "error", err)
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="telos"`)
		if r.Header.Get("Authorization") != "" {
			s.Log.Info("a REST token was refused", "from", r.RemoteAddr, "cause", p.Detail)
		}
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.Header().Del("ETag")
	sendProblem(w, r, p)
}

func sendJSON(w http.ResponseWriter, status int, contentType string, body any) {
	begin(w, status, contentType)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}

func begin(w http.ResponseWriter, status int, contentType string) {
	// A call from within the process has no deadline to set.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(sendTime))
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
}
