package inprocess

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
)

// Transport serves requests with Handler, on behalf of one browser.
type Transport struct {
	Handler http.Handler
	// RemoteAddr is the browser's, so that a failed login counts against the right peer.
	RemoteAddr string
	// Relay, if set, is sent a successful answer while the API writes it, and the response then has an empty body.
	// After a refusal nothing has been written to Relay.
	Relay http.ResponseWriter
	// Filename, if set, makes the browser save a relayed answer under that name.
	Filename string
}

// Do returns when the handler has.
func (t Transport) Do(request *http.Request) (*http.Response, error) {
	request.RemoteAddr = t.RemoteAddr
	if request.Body == nil {
		request.Body = http.NoBody // a handler may count on a body
	}
	got := &answer{header: http.Header{}, relay: t.Relay}
	if t.Filename != "" {
		got.header.Set("Content-Disposition", `attachment; filename="`+t.Filename+`"`)
	}
	t.Handler.ServeHTTP(got, request)
	got.WriteHeader(http.StatusOK) // in case the handler wrote nothing
	return &http.Response{
		StatusCode: got.status,
		Status:     fmt.Sprint(got.status, " ", http.StatusText(got.status)),
		Header:     got.header,
		Body:       io.NopCloser(&got.body),
	}, nil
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
	a.status = status
	if status != http.StatusOK {
		a.relay = nil
	}
	if a.relay != nil {
		maps.Copy(a.relay.Header(), a.header)
	}
}

func (a *answer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if a.relay != nil {
		return a.relay.Write(p)
	}
	return a.body.Write(p)
}

// Unwrap lets the API set its deadlines on the browser's connection.
func (a *answer) Unwrap() http.ResponseWriter { return a.relay }
