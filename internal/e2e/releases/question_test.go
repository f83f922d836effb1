package releases

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

// question is a REST request about stored data, with the release's answer.
type question struct {
	Path   string
	Body   string   `json:",omitempty"` // makes it a POST
	Token  string   `json:",omitempty"` // the admin's, if empty
	Ignore []string `json:",omitempty"` // fields that depend on the moment of asking, or are wording
	// Log says that the answer lists rows of the decision log, oldest first, to which a start may have added.
	Log      bool `json:",omitempty"`
	Status   int
	Released any
}

// ask returns a log's rows, and JSON Lines, as a list.
func (q question) ask(t *testing.T, s *harness.Server) (status int, answer any) {
	t.Helper()
	method := http.MethodGet
	if q.Body != "" {
		method = http.MethodPost
	}
	response := s.For(t).Call(method, q.Path, q.Body, "Authorization", "Bearer "+cmp.Or(q.Token, s.Token))
	if response.Status != http.StatusOK {
		return response.Status, nil
	}
	values := []any{}
	for decoder := json.NewDecoder(strings.NewReader(response.Body)); ; {
		var value any
		err := decoder.Decode(&value)
		if err == io.EOF {
			break
		}
		must(t, err)
		values = append(values, without(value, q.Ignore...))
	}
	switch {
	case response.Header.Get("Content-Type") == "application/x-ndjson":
		return response.Status, values
	case q.Log:
		return response.Status, values[0].(map[string]any)["items"]
	}
	return response.Status, values[0]
}

func repeatQuestions(t *testing.T, s *harness.Server, questions []question) (breaks []string) {
	t.Helper()
	for _, q := range questions {
		status, answer := q.ask(t, s)
		if rows, isList := answer.([]any); q.Log && isList {
			answer = rows[:min(len(rows), len(q.Released.([]any)))]
		}
		where := q.Path + " " + q.Body
		breaks = append(breaks, differences(where+" status", q.Status, status)...)
		breaks = append(breaks, differences(where, q.Released, answer)...)
	}
	return breaks
}

// recordQuestions leaves out the rows that were logged after the data was saved.
func recordQuestions(t *testing.T, s *harness.Server, path string, tokens map[string]string, saved time.Time) {
	t.Helper()
	questions := storedQuestions(tokens)
	for i := range questions {
		q := &questions[i]
		q.Status, q.Released = q.ask(t, s)
		if q.Status != http.StatusOK && q.Token == "" {
			t.Fatalf("%s: status %d", q.Path, q.Status)
		}
		if q.Log {
			q.Released = rowsUntil(t, q.Released.([]any), saved)
		}
	}
	writeJSON(t, path, questions)
}

func rowsUntil(t *testing.T, rows []any, end time.Time) []any {
	t.Helper()
	for i, item := range rows {
		row := item.(map[string]any)
		if exported, isExport := row["custom"].(map[string]any); isExport {
			row = exported
		}
		last, err := time.Parse(time.RFC3339, row["last"].(string))
		must(t, err)
		if last.After(end) {
			return rows[:i]
		}
	}
	return rows
}

func storedQuestions(tokens map[string]string) []question {
	var questions []question
	for _, path := range strings.Fields(`reservations withdrawals presubscriptions principals tokens roles purposes
		policy policy?revision=1 policy/history settings changes erasures erasures/1 whoami`) {
		questions = append(questions, question{Path: "/v1/" + path})
	}
	for _, token := range []string{"consent-app", "officer", "revoked"} {
		questions = append(questions, question{Path: "/v1/whoami", Token: tokens[token]})
	}
	for _, query := range strings.Fields(`client=ads principal=car purpose=research topic=cars/8/HASH allowed=false`) {
		// Only an export promises each row's own hash.
		questions = append(questions,
			question{Path: "/v1/decisions?order=oldest&kind=all&" + query, Log: true, Ignore: []string{"hash"}})
	}
	for _, body := range []string{
		`{"topic": "cars/7/x", "purpose": "marketing/analytics"}`,
		`{"topic": "häuser/2/strom", "purpose": "operational/billing"}`,
		`{"topic": "häuser/1/strom", "purpose": "operational/billing"}`,
		`{"topic": "lapsed/x", "purpose": "research"}`,
		`{"topic": "cars/7/x", "purpose": "marketing/analytics", "revision": 21}`,
	} {
		questions = append(questions,
			question{Path: "/v1/explain", Body: body, Ignore: []string{"detail", "warnings"}})
	}
	ofTheMoment := []string{"generated", "until", "checkpoint", "caveats", "gaps", "title", "summary"}
	return append(questions,
		question{Path: "/v1/decisions/export?kind=all", Log: true, Ignore: []string{"labels"}},
		question{Path: "/v1/clients", Ignore: []string{"since", "queued", "queued_bytes", "in_flight", "expires_at"}},
		question{Path: "/v1/reports/access?topic=cars/HASH", Ignore: ofTheMoment},
		question{Path: "/v1/reports/processing", Ignore: ofTheMoment},
		question{Path: "/v1/audit/replay", Body: "{}", Ignore: []string{"rows", "unchecked"}},
	)
}
