package rest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

const testBodyLimit = 32

// answerTo sends a request to one handler, which is wrapped as every route is but needs no token.
func answerTo(r *http.Request, handle func(*server, http.ResponseWriter, *http.Request) error) (
	*httptest.ResponseRecorder, restapi.Problem,
) {
	s := &server{
		Config:   Config{Log: slog.New(slog.DiscardHandler), MaxBodyBytes: testBodyLimit},
		router:   chi.NewRouter(),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "requests"}, []string{"route", "code"}),
	}
	s.router.With(s.observe).Put("/{name}", func(w http.ResponseWriter, r *http.Request) {
		err := handle(s, w, r)
		if err != nil {
			s.fail(w, r, err)
		}
	})
	w := httptest.NewRecorder()
	s.router.ServeHTTP(w, r)
	var p restapi.Problem
	_ = json.Unmarshal(w.Body.Bytes(), &p) // a success has no body here, and leaves p empty
	return w, p
}

func putRequest(target string, body io.Reader) *http.Request {
	return httptest.NewRequestWithContext(context.Background(), http.MethodPut, target, body)
}

func TestErrorsBecomeProblemsThatShowNoInternals(t *testing.T) {
	refuse := func(kind policies.RefusalKind) *policies.Refusal { return policies.Refuse(kind, "the reason") }
	rows := input.RowFaults{Unit: "row"}
	rows.Add(2, refuse(policies.Invalid))
	rows.Add(5, refuse(policies.Invalid))
	for _, c := range []struct {
		err            error // nil stands for a panic
		status, faults int
		detail, header string
	}{
		{refuse(policies.Invalid).At("allow"), 400, 1, "the reason", ""},
		{rows.Err(), 400, 2, "row 5: the reason", ""},
		{refuse(policies.Unauthenticated), 401, 0, "the reason", "WWW-Authenticate"},
		{fmt.Errorf("secret: %w", refuse(policies.Forbidden)), 403, 0, "the reason", ""},
		{refuse(policies.NotFound), 404, 0, "the reason", ""},
		{refuse(policies.Conflict), 409, 0, "the reason", ""},
		{refuse(policies.Conflict).At("If-Match"), 412, 1, "the reason", ""},
		{refuse(policies.OverLimit), 429, 0, "the reason", "Retry-After"},
		{refuse(policies.Unavailable), 503, 0, "the reason", "Retry-After"},
		{fmt.Errorf("secret: %w", context.Canceled), 503, 0, "cut short", "Retry-After"},
		{errors.New("secret SQL"), 500, 0, "its log has the cause", ""},
		{nil, 500, 0, "its log has the cause", ""},
	} {
		w, p := answerTo(putRequest("/x", nil), func(_ *server, w http.ResponseWriter, _ *http.Request) error {
			w.Header().Set("ETag", `"7"`)
			if c.err == nil {
				panic("secret stack")
			}
			return c.err
		})
		if w.Code != c.status || p.Status != c.status || len(p.Errors) != c.faults ||
			!strings.Contains(p.Detail, c.detail) || strings.Contains(w.Body.String(), "secret") {
			t.Errorf("%v: got %d %s", c.err, w.Code, w.Body)
		}
		if h := w.Header(); h.Get("ETag") != "" || c.header != "" && h.Get(c.header) == "" {
			t.Errorf("%v: got the headers %v", c.err, h)
		}
	}
}

func TestABodyIsHeldToItsLimitWhetherOrNotItsLengthIsAnnounced(t *testing.T) {
	bindJSON := func(s *server, w http.ResponseWriter, r *http.Request) error {
		return s.bind(w, r, new(service.NewReservation))
	}
	// As an import does, this blames the file for whatever goes wrong in reading it.
	bindFile := func(s *server, w http.ResponseWriter, r *http.Request) error {
		var in service.ReservationFile
		err := s.bind(w, r, &in)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, in.File)
		if err != nil {
			return input.Invalid("", "the file is damaged")
		}
		return nil
	}
	for limit, handle := range map[int]func(*server, http.ResponseWriter, *http.Request) error{
		testBodyLimit: bindJSON, testBodyLimit * fileFactor: bindFile,
	} {
		blanks := func(count int) io.Reader { return strings.NewReader(strings.Repeat(" ", count)) }
		for name, c := range map[string]struct {
			body   io.Reader
			status int
		}{
			"at the limit":       {blanks(limit), 200},
			"announced as over":  {blanks(limit + 1), 413},
			"found to be over":   {io.MultiReader(blanks(limit + 1)), 413},
			"broken off halfway": {io.MultiReader(blanks(1), iotest.ErrReader(io.ErrUnexpectedEOF)), 408},
		} {
			w, _ := answerTo(putRequest("/x", c.body), handle)
			if w.Code != c.status {
				t.Errorf("limit %d, %s: got %d %s", limit, name, w.Code, w.Body)
			}
		}
	}
}

func TestANameInThePathIsUnescapedOnce(t *testing.T) {
	for path, want := range map[string]string{"/a%2Fb": "a/b", "/a%20b": "a b", "/a%2541": "a%41",
		"/%2F%2541": "/%41"} {
		var in service.Named
		answerTo(putRequest(path, nil), func(s *server, w http.ResponseWriter, r *http.Request) error {
			return s.bind(w, r, &in)
		})
		if in.Name != want {
			t.Errorf("%s: got %q, want %q", path, in.Name, want)
		}
	}
}

func TestIfMatchIsNeverDroppedForBeingUnreadable(t *testing.T) {
	if ifMatch(http.Header{}) != nil {
		t.Error("a request without If-Match has a precondition")
	}
	for value, want := range map[string]*service.Precondition{
		`"7"`: {Revisions: []uint64{7}}, `W/"7", 9`: {Revisions: []uint64{7, 9}}, "*": {Any: true}, `"x"`: {}, "": {},
	} {
		if got := ifMatch(http.Header{"If-Match": {value}}); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", value, got, want)
		}
	}
}

func TestALongPollHasALimit(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"modes=snapshot;wait=30": 30 * time.Second, `Wait = "5"`: 5 * time.Second, "wait=999999999999": mostWait,
		"x": 0,
	} {
		if got := waitOf(http.Header{"Prefer": {value}}); got != want {
			t.Errorf("%s: got %s, want %s", value, got, want)
		}
	}
}
