package harness

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// Object is a JSON object.
type Object = map[string]any

// Response is an HTTP response, read to its end.
type Response struct {
	Status int
	Header http.Header
	Body   string

	tb testing.TB
}

// Decode reads the body as JSON.
func (r Response) Decode(into any) {
	r.tb.Helper()
	if err := json.Unmarshal([]byte(r.Body), into); err != nil {
		r.tb.Fatalf("%v in the response %d %s", err, r.Status, r.Body)
	}
}

var plainHTTP = &http.Client{Timeout: mqtttest.Patience}

// Call sends a request as the admin. A string body goes as it is, and any other
// as JSON. Headers are pairs of name and value.
func (s *Server) Call(method, path string, body any, headers ...string) Response {
	s.tb.Helper()
	text, isText := body.(string)
	if !isText && body != nil {
		encoded, err := json.Marshal(body)
		s.must(err)
		text = string(encoded)
	}
	request, err := http.NewRequest(method, s.HTTP+path, strings.NewReader(text))
	s.must(err)
	request.Header.Set("Authorization", "Bearer "+s.Token)
	request.Header.Set("Content-Type", "application/json")
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := cmp.Or(s.HTTPClient, plainHTTP).Do(request)
	s.must(err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	s.must(err)
	return Response{Status: response.StatusCode, Header: response.Header, Body: string(answer), tb: s.tb}
}

// Must is Call for a request that must succeed.
func (s *Server) Must(method, path string, body any, headers ...string) Response {
	s.tb.Helper()
	r := s.Call(method, path, body, headers...)
	if r.Status/100 != 2 {
		s.tb.Fatalf("%s %s: %d %s", method, path, r.Status, r.Body)
	}
	return r
}

// List returns the items of a list, from all its pages.
func (s *Server) List(path string) []Object {
	s.tb.Helper()
	var items []Object
	joint := "?"
	if strings.Contains(path, "?") {
		joint = "&"
	}
	for query := ""; ; {
		var page struct {
			Items []Object
			Next  string
		}
		s.Must(http.MethodGet, path+query, nil).Decode(&page)
		items = append(items, page.Items...)
		if page.Next == "" {
			return items
		}
		query = joint + "cursor=" + url.QueryEscape(page.Next)
	}
}

// Reserve makes a reservation. Purposes are separated by commas.
func (s *Server) Reserve(filter, allow, prohibit string) {
	s.tb.Helper()
	s.Must(http.MethodPut, "/v1/reservations", Object{
		"filter": filter, "allow": Split(allow), "prohibit": Split(prohibit),
	})
}

// Unreserve removes a reservation.
func (s *Server) Unreserve(filter string) {
	s.tb.Helper()
	s.Must(http.MethodDelete, "/v1/reservations?filter="+url.QueryEscape(filter), nil)
}

// Withdraw withdraws consent to purposes.
func (s *Server) Withdraw(filter string, purposes ...string) {
	s.tb.Helper()
	s.Must(http.MethodPost, "/v1/withdrawals", Object{"filter": filter, "purposes": purposes})
}

// Lift lifts every withdrawal on filter.
func (s *Server) Lift(filter string) {
	s.tb.Helper()
	s.Must(http.MethodDelete, "/v1/withdrawals?filter="+url.QueryEscape(filter), nil)
}

// PutPolicy replaces the policy with one module. The package line is added.
func (s *Server) PutPolicy(rules string) {
	s.tb.Helper()
	s.Must(http.MethodPut, "/v1/policy", Object{"modules": Object{"policy.rego": "package telos.policy\n\n" + rules}})
}

// PutPrincipal makes or changes a principal.
func (s *Server) PutPrincipal(name, password string, roles ...string) {
	s.tb.Helper()
	body := Object{"roles": append([]string{}, roles...)}
	if password != "" {
		body["password"] = password
	}
	s.Must(http.MethodPut, "/v1/principals/"+url.PathEscape(name), body)
}

// Verdict is the heart of an explanation.
type Verdict struct {
	Allowed bool
	Reason  string
}

// Explain asks whether topic is delivered for purpose.
func (s *Server) Explain(topic, purpose string) (v Verdict) {
	s.tb.Helper()
	s.Must(http.MethodPost, "/v1/explain", Object{"topic": topic, "purpose": purpose}).Decode(&v)
	return v
}

// Metric returns the sum of the series called name that have all of labels,
// each written as in `cause="queue_full"`.
func (s *Server) Metric(name string, labels ...string) (sum float64) {
	s.tb.Helper()
	for line := range strings.Lines(s.Must(http.MethodGet, "/metrics", nil).Body) {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") ||
			slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(line, label) }) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		s.must(err)
		sum += value
	}
	return sum
}

// Split returns the items of a comma-separated list, and none for "".
func Split(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
}

func (s *Server) must(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}
