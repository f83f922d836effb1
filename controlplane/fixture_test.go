package controlplane_test

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

// recorder stands where the broker does, which this package may not import.
type recorder struct {
	mu       sync.Mutex // guards all below
	snapshot *policies.Snapshot
	changes  []policies.Change
	clients  []policies.Client
	before   func() // runs at the start of Enforce
}

func (r *recorder) Enforce(next *policies.Snapshot, changes []policies.Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.before != nil {
		r.before()
	}
	r.snapshot, r.changes = next, append(r.changes, changes...)
}

func (r *recorder) Clients() []policies.Client { return r.clients }

func (r *recorder) Client(id string) (policies.Client, bool) {
	for _, c := range r.clients {
		if c.ID == id {
			return c, true
		}
	}
	return policies.Client{}, false
}

func (r *recorder) inForce() *policies.Snapshot {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.snapshot
}

// site is a control plane behind a real HTTP server.
type site struct {
	*controlplane.Plane
	t      testing.TB
	config controlplane.Config
	broker *recorder
	url    string
	token  string
}

func quiet(t testing.TB, config controlplane.Config) controlplane.Config {
	if config.DataDir == "" {
		config.DataDir = t.TempDir()
	}
	config.Logger = slog.New(slog.DiscardHandler)
	return config
}

func start(t testing.TB, config controlplane.Config) *site {
	t.Helper()
	config = quiet(t, config)
	plane, err := controlplane.Open(t.Context(), config)
	must(t, err)
	server := httptest.NewServer(plane.Handler())
	t.Cleanup(func() {
		plane.Close()
		server.Close()
	})
	s := &site{Plane: plane, t: t, config: config, broker: &recorder{}, url: server.URL, token: plane.AdminToken()}
	plane.Attach(s.broker)
	return s
}

// onBoth runs a test on SQLite and on Postgres.
func onBoth(t *testing.T, test func(*testing.T, controlplane.Config)) {
	t.Run("sqlite", func(t *testing.T) { test(t, controlplane.Config{}) })
	t.Run("postgres", func(t *testing.T) { test(t, controlplane.Config{DatabaseURL: testenv.PostgresURL(t)}) })
}

func (s *site) restart() *site {
	s.t.Helper()
	must(s.t, s.Close())
	return start(s.t, s.config)
}

func (s *site) as(token string) *site {
	other := *s
	other.token = token
	return &other
}

type answer struct {
	t      testing.TB
	status int
	header http.Header
	text   string
}

// try sends "METHOD /path" as curl -d would, with headers in pairs.
func (s *site) try(request, body string, headers ...string) answer {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequest(method, s.url+path, strings.NewReader(body))
	must(s.t, err)
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if s.token != "" {
		r.Header.Set("Authorization", "Bearer "+s.token)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(r)
	must(s.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(s.t, err)
	return answer{s.t, response.StatusCode, response.Header, string(text)}
}

func (s *site) expect(status int, request, body string, headers ...string) answer {
	s.t.Helper()
	a := s.try(request, body, headers...)
	if a.status != status {
		s.t.Fatalf("%s %.200s: got %d %.600s, want %d", request, body, a.status, a.text, status)
	}
	return a
}

func (s *site) do(request, body string, headers ...string) answer {
	s.t.Helper()
	return s.expect(http.StatusOK, request, body, headers...)
}

func (s *site) get(path string) answer {
	s.t.Helper()
	return s.do("GET "+path, "")
}

func (s *site) setPolicy(rego string) answer {
	s.t.Helper()
	return s.do("PUT /v1/policy", policyBody(rego))
}

func policyBody(rego string) string {
	return toJSON(map[string]any{"modules": map[string]string{"p.rego": "package telos.policy\n" + rego}})
}

func toJSON(v any) string {
	text, _ := json.Marshal(v)
	return string(text)
}

// at returns what a path such as "items.0.filter" leads to, as text. A step "*" takes every item.
func (a answer) at(path string) string {
	a.t.Helper()
	var value any
	if err := json.Unmarshal([]byte(a.text), &value); err != nil {
		a.t.Fatalf("%v in %.300s", err, a.text)
	}
	return fmt.Sprint(walk(value, strings.Split(path, ".")))
}

func walk(value any, steps []string) any {
	if len(steps) == 0 {
		return value
	}
	switch value := value.(type) {
	case map[string]any:
		return walk(value[steps[0]], steps[1:])
	case []any:
		all := make([]any, len(value))
		for i := range value {
			all[i] = walk(value[i], steps[1:])
		}
		if i, err := strconv.Atoi(steps[0]); err == nil && i < len(all) {
			return all[i]
		}
		return all
	}
	return nil
}

// is checks pairs of a path and its value.
func (a answer) is(pairs ...string) answer {
	a.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := a.at(pairs[i]); got != pairs[i+1] {
			a.t.Errorf("%s is %s, want %s, in %.600s", pairs[i], got, pairs[i+1], a.text)
		}
	}
	return a
}

func (a answer) says(path string, parts ...string) answer {
	a.t.Helper()
	for _, part := range parts {
		if got := a.at(path); !strings.Contains(got, part) {
			a.t.Errorf("%s is %q, which lacks %q", path, got, part)
		}
	}
	return a
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func refused(t testing.TB, err error, kind policies.RefusalKind, part string) {
	t.Helper()
	//nolint:errorlint // it must not be wrapped
	if refusal, ok := err.(*policies.Refusal); !ok || refusal.Kind != kind || !strings.Contains(refusal.Message, part) {
		t.Errorf("got %#v, want a refusal of the kind %s that says %q", err, kind, part)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

var anonymous = policies.Sender{Identity: policies.Identity{Local: true}, Client: "device"}

func reserve(filter policies.Filter, allow ...policies.Purpose) policies.Change {
	return policies.Change{Kind: policies.Reserve, Filter: filter, Allow: allow}
}

func (s *site) submit(sender policies.Sender, c policies.Change) policies.Receipt {
	s.t.Helper()
	receipt, err := s.Submit(s.t.Context(), sender, c)
	must(s.t, err)
	return receipt
}

func (s *site) reason(topic string, purpose policies.Purpose) string {
	return string(s.broker.inForce().Decide(topic, purpose, time.Now()).Reason)
}
