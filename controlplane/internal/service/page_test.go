package service

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

func itself(key string) string { return key }

func TestPagesHoldEachItemOnceAndInOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	keep := func(key string) bool { return key[1] != '3' }
	for count := range 40 {
		var all []string
		for _, n := range random.Perm(count) {
			all = append(all, fmt.Sprintf("%02d", n))
		}
		want := slices.DeleteFunc(slices.Sorted(slices.Values(all)), func(key string) bool { return !keep(key) })
		for _, size := range []int{1, 2, 5, 40} {
			paging, rest := Paging{Limit: uint64(size)}, want
			for more := true; more; more = len(rest) > 0 {
				page, err := pageOf(paging, slices.Values(all), itself, keep)
				must(t, err)
				n := min(size, len(rest))
				if page.Items == nil || !slices.Equal(page.Items, rest[:n]) || (page.Next == "") != (n == len(rest)) {
					t.Fatalf("in pages of %d, with %v left: got %+v", size, rest, page)
				}
				paging.Cursor, rest = page.Next, rest[n:]
			}
		}
	}
}

func TestBadPagingIsRefused(t *testing.T) {
	for _, paging := range []Paging{
		{Limit: MaxPageSize + 1}, {Cursor: "not base64"}, {Cursor: cursorAfter("of another list")},
		{Cursor: cursorAfter("0.0")}, {Cursor: cursorAfter("1.-1")}, {Cursor: cursorAfter("1.2147483648")},
	} {
		_, err := ChangeQuery{Paging: paging}.parse()
		if kindOf(err) != policies.Invalid {
			t.Errorf("%+v: got %v", paging, err)
		}
	}
}
