package restclient

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"net/url"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// List yields the items of a list, fetching each page when it is needed. An error comes last.
func List[T any](ctx context.Context, c *Client, path string, query url.Values) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		paged := url.Values{}
		maps.Copy(paged, query)
		for {
			var page restapi.Page[T]
			err := c.Get(ctx, path, paged, &page)
			if err == nil && page.Next != "" && page.Next == paged.Get("cursor") {
				err = fmt.Errorf("%s gives the same page of %s again", c.Server, path)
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
