package service

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

var changeKinds = []policies.ChangeKind{
	policies.Reserve, policies.Unreserve, policies.Withdraw, policies.Lift, policies.Presubscribe,
	policies.Unpresubscribe,
	policies.SetPolicy, policies.SetSetting, policies.PutPrincipal, policies.DeletePrincipal, store.CreateToken,
	store.RevokeToken,
	policies.Clear, policies.Mark, policies.Reload,
}

// ChangeQuery narrows the change log.
type ChangeQuery struct {
	Filter string `json:"-" query:"filter,filter" doc:"Only changes on exactly this filter."`
	Kind   string `json:"-" query:"kind"`
	After  uint64 `json:"-" query:"after" doc:"Only revisions after this one."`
	Order  string `json:"-" query:"order" doc:"oldest (the default) or newest first."`
	Paging
}

func (q ChangeQuery) parse() (query store.Query, err error) {
	query = store.Query{
		Since: min(q.After, math.MaxInt64), Kind: policies.ChangeKind(q.Kind), Filter: policies.Filter(q.Filter),
	}
	if q.Kind != "" && !slices.Contains(changeKinds, query.Kind) {
		return query, input.Invalid("kind", "kind must be one of %v", changeKinds)
	}
	query.NewestFirst = q.Order == "newest" || q.Order == "desc"
	if !query.NewestFirst && !slices.Contains([]string{"", "oldest", "asc"}, q.Order) {
		return query, input.Invalid("order", "order must be oldest or newest")
	}
	size, after, err := q.Paging.parse()
	query.Limit = size + 1
	if err == nil && after != "" {
		var revision, seq int64
		if _, bad := fmt.Sscanf(after, "%d.%d", &revision, &seq); bad != nil || revision < 1 || seq < 0 ||
			seq > math.MaxInt32 {
			return query, errBadCursor
		}
		query.Beyond = store.Position{Revision: uint64(revision), Seq: int(seq)}
	}
	return query, err
}

// Changes lists the change log.
func (s *Service) Changes(ctx context.Context, q ChangeQuery) (Page[ChangeView], error) {
	const mostBytes = 32 << 20 // entries that hold policies can be large
	page := Page[ChangeView]{Items: []ChangeView{}}
	query, err := q.parse()
	if err != nil {
		return page, err
	}
	read := 0
	err = s.Ledger.Entries(ctx, query, func(e store.Entry) bool {
		if count := len(page.Items); count == query.Limit-1 || read > mostBytes {
			last := page.Items[count-1]
			page.Next = cursorAfter(fmt.Sprintf("%d.%d", last.Revision, last.Seq))
			return false
		}
		read += len(e.Body)
		page.Items = append(page.Items, viewOfChange(e))
		return true
	})
	return page, err
}

// viewOfChange leaves out a policy's text and compiled form, which are large, and names only its files.
func viewOfChange(e store.Entry) ChangeView {
	r := e.Record
	r.Policy = nil
	return ChangeView{
		Revision: e.Revision, Seq: e.Seq, Time: e.At, Author: e.Author, AuthorClient: e.Client, Via: string(e.Via),
		Change: r.Change, Scope: r.Scope, Filters: r.Filters, Since: r.Since, NewPassword: r.NewPassword,
		Modules: slices.Sorted(maps.Keys(r.Modules)), Hash: e.Hash,
	}
}

// PolicyHistory lists the changes of policy, newest first.
func (s *Service) PolicyHistory(ctx context.Context, p Paging) (Page[ChangeView], error) {
	return s.Changes(ctx, ChangeQuery{Kind: string(policies.SetPolicy), Order: "newest", Paging: p})
}
