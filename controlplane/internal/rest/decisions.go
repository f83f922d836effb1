package rest

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"strconv"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

const (
	jsonLines   = "application/x-ndjson"
	eventStream = "text/event-stream"
	// keepAlive is how long a stream stays silent, which is less than proxies put up with.
	keepAlive = 15 * time.Second
)

func decisionRoutes(s *server) {
	read(s, route{"listDecisions", get, "/v1/decisions", "Read the decision log", auditors},
		func(c call, q audit.Listing) (page restapi.PageDecision, err error) {
			asked := q.Selection
			q.OnSkipped(warnOfSkipped(c, &page.Warnings))
			page.Page, err = s.Audit.List(c.Context(), q)
			if err == nil && q.Cursor == "" {
				page.Warnings = append(page.Warnings, s.warnOfSelection(c, asked)...)
			}
			return page, err
		})
	read(s, route{
		"summarizeDecisions", get, "/v1/decisions/summary",
		"Count deliveries and denials by time, purpose and recipient", auditors,
	},
		func(c call, q audit.SummaryQuery) (audit.Summary, error) {
			var skipped []string
			asked := q.Selection
			q.OnSkipped(warnOfSkipped(c, &skipped))
			summary, err := s.Audit.Summarize(c.Context(), q)
			if err == nil {
				summary.Warnings = append(skipped, s.warnOfSelection(c, asked)...)
			}
			return summary, err
		})
	serve(s, route{
		"streamDecisions", get, "/v1/decisions/stream", "Follow the decision log as server-sent events", auditors,
	},
		map[string]reflect.Type{eventStream: nil}, s.streamDecisions)
	serve(s, route{
		"exportDecisions", get, "/v1/decisions/export", "Export the decision log as JSON Lines in the shape of OPA's",
		auditors,
	},
		map[string]reflect.Type{jsonLines: nil}, s.exportDecisions)
}

// streamedResponse is an answer that is sent bit by bit, for as long as the client keeps taking it.
// Its header goes with its first bytes, so until then it can still become a problem.
type streamedResponse struct {
	w           http.ResponseWriter
	contentType string
	sent        time.Time // of the last write; zero before the first
}

func (t *streamedResponse) Write(data []byte) (int, error) {
	if t.sent.IsZero() {
		begin(t.w, http.StatusOK, t.contentType)
	}
	t.sent = time.Now()
	connection := http.NewResponseController(t.w)
	_ = connection.SetWriteDeadline(t.sent.Add(sendTime)) // a call from within the process has none
	n, err := t.w.Write(data)
	_ = connection.Flush() // a broken connection fails the next write
	return n, err
}

func (s *server) streamDecisions(c call, q audit.Selection) error {
	fromNow := !c.URL.Query().Has("after")
	if last := c.Header.Get("Last-Event-ID"); last != "" {
		after, err := strconv.ParseUint(last, 10, 63)
		q.After, fromNow = after, false
		if err != nil {
			return policies.Refuse(policies.Invalid, "Last-Event-ID must be the id of an event").At("Last-Event-ID")
		}
	}
	follower, err := s.Audit.Follow(c.Context(), q, fromNow)
	if err != nil {
		return err
	}
	s.warnOfSelection(c, q)
	answer := &streamedResponse{w: c.w, contentType: eventStream}
	out := bufio.NewWriterSize(answer, 32<<10) // keeps its first error for Flush
	admitted := func() bool { return s.readmit(c) == nil }
	send := func(d *logged.Decision) bool {
		if !admitted() {
			return false
		}
		row, _ := json.Marshal(d) // a row always marshals
		_, err := fmt.Fprintf(out, "id: %d\ndata: %s\n\n", d.Seq, row)
		return err == nil
	}
	for more := true; more; more = out.Flush() == nil && c.Method == get && admitted() &&
		follower.Poll(c.Context(), send) {
		if time.Since(answer.sent) > keepAlive {
			fmt.Fprint(out, ":\n\n")
		}
	}
	return nil
}

func (s *server) exportDecisions(c call, q audit.Selection) error {
	if err := s.Audit.Flush(c.Context()); err != nil {
		return err
	}
	s.warnOfSelection(c, q)
	answer := &streamedResponse{w: c.w, contentType: jsonLines}
	out := bufio.NewWriterSize(answer, 64<<10) // keeps its first error for Flush
	lines := json.NewEncoder(out)
	q.OnSkipped(warnWhileSending(c, answer))
	err := s.Audit.Export(c.Context(), q, func(e audit.Event) bool { return lines.Encode(e) == nil })
	if err != nil && answer.sent.IsZero() {
		return err
	}
	if err != nil || out.Flush() != nil {
		panic(http.ErrAbortHandler) // so that half a file cannot pass for the whole
	}
	if answer.sent.IsZero() {
		begin(c.w, http.StatusOK, jsonLines)
	}
	return nil
}
