package remote

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/http"
	"net/url"
	"strconv"
)

// Client talks to one server. It is safe for concurrent use.
type Client struct {
	// Warn, if set, is given each warning in the header of an answer.
	Warn func(warning string)

	base  *url.URL
	token string
	http  *http.Client
}

// Request is one call of the API.
type Request struct {
	Method string // GET if empty
	Path   string // such as "/v1/policy"; put names in it through url.PathEscape
	Query  url.Values
	Header http.Header
	// Body is sent as it is if it is an io.Reader, and else as JSON unless it is nil.
	Body any
}

// Server returns the server's URL.
func (c *Client) Server() string { return c.base.String() }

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
	if err := json.NewDecoder(response.Body).Decode(out); err != nil {
		return cmp.Or(ctx.Err(), fmt.Errorf("the answer of %s is not what Telos sends (%w); check --server", c.base, err))
	}
	return nil
}

// Open sends r and returns a successful response for the caller to read and close.
func (c *Client) Open(ctx context.Context, r Request) (*http.Response, error) {
	request, err := c.newRequest(ctx, r)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), c.unreachable(err))
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		defer response.Body.Close()
		return nil, c.refusal(response)
	}
	for _, quoted := range response.Header.Values("Telos-Warning") {
		warning, err := strconv.Unquote(quoted)
		if err == nil && c.Warn != nil {
			c.Warn(warning)
		}
	}
	return response, nil
}

func (c *Client) newRequest(ctx context.Context, r Request) (*http.Request, error) {
	header := http.Header{"Authorization": {"Bearer " + c.token}}
	body, raw := r.Body.(io.Reader)
	if !raw && r.Body != nil {
		encoded, err := json.Marshal(r.Body)
		if err != nil {
			return nil, err
		}
		body = bytes.NewReader(encoded)
		header.Set("Content-Type", "application/json")
	}
	address := c.base.String() + r.Path
	if len(r.Query) > 0 {
		address += "?" + r.Query.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, r.Method, address, body)
	if err != nil {
		return nil, err
	}
	maps.Copy(header, r.Header)
	request.Header = header
	return request, nil
}

// List yields the items of a list, fetching each page when it is needed. An error comes last.
func List[T any](ctx context.Context, c *Client, path string, query url.Values) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		paged := url.Values{}
		maps.Copy(paged, query)
		for {
			var page struct {
				Items []T    `json:"items"`
				Next  string `json:"next"`
			}
			err := c.Get(ctx, path, paged, &page)
			if err == nil && page.Next != "" && page.Next == paged.Get("cursor") {
				err = fmt.Errorf("%s gives the same page of %s again", c.base, path)
			}
			if err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, item := range page.Items {
				if !yield(item, nil) {
					return
				}
			}
			if page.Next == "" {
				return
			}
			paged.Set("cursor", page.Next)
		}
	}
}
