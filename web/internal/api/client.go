package api

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
)

// Client calls Handler with Token. Its calls have the context and the address
// of For, so they end with it and failed logins count against the right peer.
type Client struct {
	Handler http.Handler
	Token   string
	For     *http.Request
}

// Request is one call.
type Request struct {
	Method, Path string
	Query        url.Values
	Body         any
	IfMatch      string // a revision, or empty
}

// Problem is the API's refusal. It is safe to show.
type Problem struct {
	Status int     `json:"status"`
	Detail string  `json:"detail"`
	Field  string  `json:"field"`
	Errors []Fault `json:"errors"`
}

// Fault is one cause of a Problem.
type Fault struct {
	Message string `json:"message"`
	File    string `json:"file"`
	Line    int    `json:"line"`
}

func (p *Problem) Error() string { return p.Detail }

// Query makes a query of pairs of name and value, and leaves out the empty values.
func Query(pairs ...string) url.Values {
	query := url.Values{}
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	return query
}

// Get reads path into out, with a query as Query makes it.
func (c Client) Get(out any, path string, pairs ...string) error {
	return c.Do(Request{Method: http.MethodGet, Path: path, Query: Query(pairs...)}, out)
}

// Do makes a call and reads its answer into out. A refusal is a *Problem.
func (c Client) Do(r Request, out any) error {
	got := &answer{header: http.Header{}}
	if err := c.serve(r, got); err != nil {
		return err
	}
	if err := json.Unmarshal(got.body.Bytes(), out); err != nil {
		return fmt.Errorf("the answer to %s %s: %w", r.Method, r.Path, err)
	}
	return nil
}

// Relay streams a good answer to w, as a download if it has a file name. After an error w is untouched.
func (c Client) Relay(r Request, w http.ResponseWriter, filename string) error {
	got := &answer{header: http.Header{}, relay: w}
	if filename != "" {
		got.header.Set("Content-Disposition", `attachment; filename="`+filename+`"`)
	}
	return c.serve(r, got)
}

func (c Client) serve(r Request, got *answer) error {
	var body bytes.Buffer
	if r.Body != nil {
		encoder := json.NewEncoder(&body)
		encoder.SetEscapeHTML(false) // it would count against the limit on bodies
		if err := encoder.Encode(r.Body); err != nil {
			return err
		}
	}
	request, err := http.NewRequestWithContext(c.For.Context(), r.Method, r.Path+"?"+r.Query.Encode(), &body)
	if err != nil {
		return err
	}
	request.RemoteAddr = c.For.RemoteAddr
	request.Header.Set("Authorization", "Bearer "+c.Token)
	if r.IfMatch != "" {
		request.Header.Set("If-Match", r.IfMatch)
	}
	c.Handler.ServeHTTP(got, request)
	if cmp.Or(got.status, http.StatusOK) == http.StatusOK {
		got.WriteHeader(http.StatusOK)
		return nil
	}
	problem := &Problem{}
	if json.Unmarshal(got.body.Bytes(), problem) != nil || problem.Status == 0 {
		return fmt.Errorf("%s %s was answered with status %d and no problem", r.Method, r.Path, got.status)
	}
	return problem
}

// answer keeps what the API writes, or passes it to relay if its status is 200.
type answer struct {
	header http.Header
	status int
	body   bytes.Buffer
	relay  http.ResponseWriter
}

func (a *answer) Header() http.Header { return a.header }

func (a *answer) WriteHeader(status int) {
	if a.status != 0 {
		return
	}
	if a.status = status; status != http.StatusOK {
		a.relay = nil
	}
	if a.relay != nil {
		maps.Copy(a.relay.Header(), a.header)
	}
}

func (a *answer) Write(p []byte) (int, error) {
	if a.WriteHeader(http.StatusOK); a.relay != nil {
		return a.relay.Write(p)
	}
	return a.body.Write(p)
}

// Unwrap lets the API set its deadlines on the browser's connection.
func (a *answer) Unwrap() http.ResponseWriter { return a.relay }
