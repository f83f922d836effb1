package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// span is the keys of filters from one text up to, and not including, another. An empty end is open.
type span struct{ from, to string }

// only returns the span of one key. No filter holds a NUL, so none lies between the two ends.
func only(key string) span { return span{key, key + "\x01"} }

// beginningWith returns the span of the keys with a prefix that ends in a slash.
func beginningWith(prefix string) span { return span{prefix, prefix[:len(prefix)-1] + "0"} }

// digests holds the keys of long filters, which hide their levels.
var digests = span{"#\x01", "$"}

func (s span) holds(key string) bool { return key >= s.from && (s.to == "" || key < s.to) }

// EntriesOn visits at least those changes to reservations and withdrawals, in the revisions after since up to until,
// whose filter shares a topic with scope. It walks the indexes of filters level by level, so unrelated changes cost
// nothing. The entries come in no stated order, except that one filter's withdrawals and lifts keep theirs.
func (r Reader) EntriesOn(ctx context.Context, scope policies.Filter, since, until uint64, visit func(Entry)) error {
	if since >= until {
		return nil
	}
	commits, err := r.imports(ctx, Query{Since: since, Until: until})
	if err != nil {
		return err
	}
	indexes := []filterIndex{changesIndex{r, since, until, visit}}
	for _, commit := range commits {
		indexes = append(indexes, importIndex{r, unpack(commit), visit})
	}
	for _, index := range indexes {
		if err := index.visit(ctx, digests); err != nil {
			return err
		}
		if err := descend(ctx, index, "", string(scope)); err != nil {
			return err
		}
	}
	return nil
}

// filterIndex is a part of the log that is ordered by filter.
type filterIndex interface {
	visit(ctx context.Context, keys span) error
	hasAny(ctx context.Context, keys span) (bool, error)
}

// descend visits the filters that begin with prefix, which is empty or ends in a slash, and whose rest may meet scope.
func descend(ctx context.Context, index filterIndex, prefix, scope string) error {
	level, below, goesOn := strings.Cut(scope, "/")
	if level == "+" || level == "#" {
		if prefix == "" {
			return errors.Join(index.visit(ctx, span{"\x01", digests.from}), index.visit(ctx, span{digests.to, ""}))
		}
		return index.visit(ctx, beginningWith(prefix))
	}
	if err := index.visit(ctx, only(prefix+"#")); err != nil {
		return err
	}
	for _, path := range []string{prefix + "+", prefix + level} {
		if path != "" && (!goesOn || below == "#") {
			if err := index.visit(ctx, only(path)); err != nil {
				return err
			}
		}
		if err := descendUnder(ctx, index, path+"/", below, goesOn); err != nil {
			return err
		}
	}
	return nil
}

func descendUnder(ctx context.Context, index filterIndex, prefix, scope string, goesOn bool) error {
	if !goesOn {
		return index.visit(ctx, only(prefix+"#")) // "a/#" matches "a"
	}
	if found, err := index.hasAny(ctx, beginningWith(prefix)); !found {
		return err
	}
	return descend(ctx, index, prefix, scope)
}

// changesIndex is the table of changes.
type changesIndex struct {
	Reader
	since, until uint64
	take         func(Entry)
}

func (x changesIndex) visit(ctx context.Context, keys span) error {
	// The sums and the inequalities keep the planner from choosing any index but that of the filters.
	query := statement{
		text: selectEntries + " WHERE revision + 0 > $1 AND revision + 0 <= $2 AND filter >= $3" +
			" AND kind <> 'presubscribe' AND kind <> 'unpresubscribe'",
		args: []any{x.since, x.until, keys.from},
	}
	if keys.to != "" {
		query.and("filter < ?", keys.to)
	}
	return x.entries(ctx, query.text+" ORDER BY filter, revision, seq", query.args, func(e Entry) bool {
		x.take(e)
		return true
	})
}

func (x changesIndex) hasAny(ctx context.Context, keys span) (bool, error) {
	const query = "SELECT filter FROM changes WHERE filter >= $1 AND filter < $2 ORDER BY filter LIMIT 1"
	err := x.from.QueryRowContext(ctx, query, keys.from, keys.to).Scan(new(string))
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

// importIndex is the pages of one import.
type importIndex struct {
	Reader
	rows *unpacked
	take func(Entry)
}

func (x importIndex) visit(ctx context.Context, keys span) error {
	return x.each(ctx, keys, func(e *Entry) error {
		x.take(*e)
		return nil
	})
}

func (x importIndex) hasAny(ctx context.Context, keys span) (bool, error) {
	// Asking for all of a wide span would have Postgres send it, although one row settles the question.
	first, last, err := x.locate(ctx, x.rows.commit.Record.Import, keys)
	if err != nil || last-first >= 2*pageRows {
		return err == nil, err
	}
	err = x.rows.read(ctx, x.from, first, last, keys, false, func(*Entry) error { return errEnough })
	if errors.Is(err, errEnough) {
		return true, nil
	}
	return false, err
}

func (x importIndex) each(ctx context.Context, keys span, visit func(*Entry) error) error {
	first, last, err := x.locate(ctx, x.rows.commit.Record.Import, keys)
	if err != nil {
		return err
	}
	return x.rows.read(ctx, x.from, first, last, keys, false, visit)
}

// EntriesOfPrincipal visits the changes to one principal up to a revision, in order. No index holds the name, so the
// database looks through the changes to all principals.
func (r Reader) EntriesOfPrincipal(ctx context.Context, name string, until uint64, visit func(Entry)) error {
	quoted, err := json.Marshal(name)
	if err != nil {
		return err
	}
	const query = selectEntries + ` WHERE kind IN ('principal', 'delete_principal') AND revision + 0 <= $1
		AND replace(body, $2, '') <> body ORDER BY revision + 0, seq`
	return r.entries(ctx, query, []any{until, `"principal":` + string(quoted)}, func(e Entry) bool {
		visit(e)
		return true
	})
}
