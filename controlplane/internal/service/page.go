package service

import (
	"cmp"
	"encoding/base64"
	"iter"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/policies"
)

// The sizes of a page.
const (
	DefaultPageSize = 1000
	MaxPageSize     = 10_000
)

// Paging selects one page of a list.
type Paging struct {
	Limit  uint64 `json:"-" query:"limit" doc:"The most items on a page: 1000 unless given, and up to 10000."`
	Cursor string `json:"-" query:"cursor" doc:"The next of the page before."`
}

var errBadCursor = input.Invalid("cursor", "cursor must be the next of an earlier page of this list")

// parse returns the size of the page, and the key that it comes after.
func (p Paging) parse() (size int, after string, err error) {
	if p.Limit > MaxPageSize {
		return 0, "", input.Invalid("limit", "limit is at most %d", MaxPageSize)
	}
	key, err := base64.RawURLEncoding.DecodeString(p.Cursor)
	if err != nil {
		return 0, "", errBadCursor
	}
	return int(cmp.Or(p.Limit, DefaultPageSize)), string(key), nil
}

func cursorAfter(key string) string { return base64.RawURLEncoding.EncodeToString([]byte(key)) }

// pageOf returns a page of the items that keep accepts, in the order of their
// keys, which are not empty. It holds no more than two pages at a time.
func pageOf[T any](p Paging, all iter.Seq[T], key func(T) string, keep func(T) bool) (Page[T], error) {
	size, after, err := p.parse()
	if err != nil {
		return Page[T]{}, err
	}
	page, last := Page[T]{Items: []T{}}, "" // last is set once items are known to follow it
	trim := func() {
		slices.SortFunc(page.Items, func(a, b T) int { return cmp.Compare(key(a), key(b)) })
		if len(page.Items) > size {
			page.Items, last = page.Items[:size], key(page.Items[size-1])
		}
	}
	for item := range all {
		if k := key(item); k > after && (last == "" || k < last) && (keep == nil || keep(item)) {
			page.Items = append(page.Items, item)
			if len(page.Items) > 2*size {
				trim()
			}
		}
	}
	trim()
	page.Next = cursorAfter(last)
	return page, nil
}

// Search narrows a list to the items that hold a text.
type Search struct {
	Text string `json:"-" query:"search" doc:"Only items with this text in a name, filter, purpose or note, in any case."`
}

func (s Search) finds(purposes []policies.Purpose, texts ...string) bool {
	holds := func(text string) bool { return strings.Contains(strings.ToLower(text), strings.ToLower(s.Text)) }
	return s.Text == "" || slices.ContainsFunc(texts, holds) ||
		slices.ContainsFunc(purposes, func(p policies.Purpose) bool { return holds(string(p)) })
}

// only yields item if ok.
func only[T any](item T, ok bool) iter.Seq[T] {
	return func(yield func(T) bool) {
		if ok {
			yield(item)
		}
	}
}

func mapPage[T, U any](page Page[T], convert func(T) U) Page[U] {
	items := make([]U, len(page.Items))
	for i, item := range page.Items {
		items[i] = convert(item)
	}
	return Page[U]{Items: items, Next: page.Next}
}
