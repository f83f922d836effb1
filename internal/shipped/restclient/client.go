package restclient

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"sync"
)

// Client talks to one server. It is safe for concurrent use.
type Client struct {
	Server string // the URL that paths are added to, with no slash at its end
	Token  string
	HTTP   interface {
		Do(*http.Request) (*http.Response, error)
	}
	// Warn, if set, is given each warning in the header or trailer of an answer.
	Warn func(warning string)
	// Reword, if set, replaces each error with one in the terms that the program's users know.
	Reword func(error) error
}

// Request is one call of the API.
type Request struct {
	Method string // GET if empty
	Path   string // such as "/v1/policy"; put names in it through url.PathEscape
	Query  url.Values
	// IfMatch, if set, is a revision. The write fails if what it writes has changed since then.
	IfMatch string
	// Accept, if set, is the media type to ask for.
	Accept string
	// Body is sent as it is if it is an io.Reader, and else as JSON unless it is nil.
	Body any
}

// Query makes a query from names and values in turn, and leaves out the empty values.
func Query(pairs ...string) url.Values {
	query := url.Values{}
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	return query
}

// Get reads path into out.
func (c *Client) Get(ctx context.Context, path string, query url.Values, out any) error {
	return c.Do(ctx, Request{Path: path, Query: query}, out)
}

// Do sends r and reads the JSON answer into out, which may be nil.
func (c *Client) Do(ctx context.Context, r Request, out any) error {
	response, err := c.Open(ctx, r)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if out == nil || response.StatusCode == http.StatusNoContent {
		return nil
	}
	err = json.NewDecoder(response.Body).Decode(out)
	if err != nil {
		return cmp.Or(ctx.Err(), c.reword(&MalformedError{Cause: err}))
	}
	return nil
}

// Open sends r and returns a successful response for the caller to read and close. Unless Reword changes it, the
// error is a *restapi.Problem if the API refused the request, and a *StatusError if something else did.
func (c *Client) Open(ctx context.Context, r Request) (*http.Response, error) {
	request, err := c.newRequest(ctx, r)
	if err != nil {
		return nil, err
	}
	response, err := c.HTTP.Do(request)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), c.reword(err))
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		defer response.Body.Close()
		return nil, c.reword(readRefusal(response))
	}
	c.warnOf(response.Header)
	response.Body = &warningBody{response.Body, sync.OnceFunc(func() { c.warnOf(response.Trailer) })}
	return response, nil
}

func (c *Client) warnOf(header http.Header) {
	for _, quoted := range header.Values("Telos-Warning") {
		warning, err := strconv.Unquote(quoted)
		if err == nil && c.Warn != nil {
			c.Warn(warning)
		}
	}
}

// warningBody passes on the warnings that follow a long answer, once it has been read to its end.
type warningBody struct {
	io.ReadCloser
	atEnd func()
}

func (b *warningBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	if errors.Is(err, io.EOF) {
		b.atEnd()
	}
	return n, err
}

func (c *Client) newRequest(ctx context.Context, r Request) (*http.Request, error) {
	header := http.Header{"Authorization": {"Bearer " + c.Token}}
	if r.IfMatch != "" {
		header.Set("If-Match", r.IfMatch)
	}
	if r.Accept != "" {
		header.Set("Accept", r.Accept)
	}
	body, raw := r.Body.(io.Reader)
	if !raw && r.Body != nil {
		var encoded bytes.Buffer
		encoder := json.NewEncoder(&encoded)
		encoder.SetEscapeHTML(false) // the escapes would count against the server's limit on a body
		err := encoder.Encode(r.Body)
		if err != nil {
			return nil, err
		}
		body = &encoded
		header.Set("Content-Type", "application/json")
	}
	address := c.Server + r.Path
	if len(r.Query) > 0 {
		address += "?" + r.Query.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, r.Method, address, body)
	if err != nil {
		return nil, err
	}
	request.Header = header
	return request, nil
}

func (c *Client) reword(err error) error {
	if c.Reword == nil {
		return err
	}
	return c.Reword(err)
}
