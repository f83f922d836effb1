package service

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

var changeKinds = []policies.ChangeKind{
	policies.Reserve, policies.Unreserve, policies.Withdraw, policies.Lift, policies.Presubscribe, policies.Unpresubscribe,
	policies.SetPolicy, policies.SetSetting, policies.PutPrincipal, policies.DeletePrincipal, store.CreateToken, store.RevokeToken,
	policies.Clear, policies.Mark, policies.Reload,
}

// ChangeView is one entry of the change log.
type ChangeView struct {
	Revision     uint64    `json:"revision"`
	Seq          int       `json:"seq" doc:"The place among the entries of one revision."`
	Time         time.Time `json:"time"`
	Author       string    `json:"author"`
	AuthorClient string    `json:"author_client,omitempty" doc:"The MQTT client id that sent it."`
	Via          store.Via `json:"via" enum:"rest,mqtt,startup"`
	store.Record
	Modules []string `json:"modules,omitempty" doc:"The names of a policy's files."`
	Hash    string   `json:"hash"`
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
	query = store.Query{Since: min(q.After, math.MaxInt64), Kind: policies.ChangeKind(q.Kind), Filter: policies.Filter(q.Filter)}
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
		if _, bad := fmt.Sscanf(after, "%d.%d", &revision, &seq); bad != nil || revision < 1 || seq < 0 || seq > math.MaxInt32 {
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
		names := slices.Sorted(maps.Keys(e.Record.Modules))
		read, e.Record.Policy, e.Record.Modules = read+len(e.Body), nil, nil
		page.Items = append(page.Items, ChangeView{e.Revision, e.Seq, e.At, e.Author, e.Client, e.Via, e.Record, names, e.Hash})
		return true
	})
	return page, err
}

// PolicyHistory lists the changes of policy, newest first.
func (s *Service) PolicyHistory(ctx context.Context, p Paging) (Page[ChangeView], error) {
	return s.Changes(ctx, ChangeQuery{Kind: string(policies.SetPolicy), Order: "newest", Paging: p})
}
