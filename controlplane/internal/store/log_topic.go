package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// EntriesOn visits at least those changes to reservations and withdrawals, in the revisions after since up to until,
// whose filter shares a topic with scope. It walks the index of filters level by level, so unrelated changes cost
// nothing. Each filter's changes come in order, one filter after another.
func (r Reader) EntriesOn(ctx context.Context, scope policies.Filter, since, until uint64, visit func(Entry)) error {
	w := filterWalk{r, since, until, visit}
	// A long filter is indexed by its digest, which hides its levels.
	if err := w.read(ctx, "filter > $3 AND filter < $4", "#", "$"); err != nil {
		return err
	}
	return w.descend(ctx, "", string(scope))
}

type filterWalk struct {
	Reader
	since, until uint64
	visit        func(Entry)
}

// descend reads the filters that begin with prefix, which is empty or ends in a slash, and whose rest may meet scope.
func (w filterWalk) descend(ctx context.Context, prefix, scope string) error {
	level, below, goesOn := strings.Cut(scope, "/")
	if level == "+" || level == "#" {
		if prefix == "" {
			return w.read(ctx, "filter <> $3 AND NOT (filter > $4 AND filter < $5)", "", "#", "$")
		}
		return w.read(ctx, "filter >= $3 AND filter < $4", prefix, pastPrefix(prefix))
	}
	if err := w.read(ctx, "filter = $3", prefix+"#"); err != nil {
		return err
	}
	for _, path := range []string{prefix + "+", prefix + level} {
		if path != "" && (!goesOn || below == "#") {
			if err := w.read(ctx, "filter = $3", path); err != nil {
				return err
			}
		}
		if err := w.under(ctx, path+"/", below, goesOn); err != nil {
			return err
		}
	}
	return nil
}

func (w filterWalk) under(ctx context.Context, prefix, scope string, goesOn bool) error {
	if !goesOn {
		return w.read(ctx, "filter = $3", prefix+"#") // "a/#" matches "a"
	}
	const query = "SELECT filter FROM changes WHERE filter >= $1 AND filter < $2 ORDER BY filter LIMIT 1"
	err := w.from.QueryRowContext(ctx, query, prefix, pastPrefix(prefix)).Scan(new(string))
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	if err != nil {
		return err
	}
	return w.descend(ctx, prefix, scope)
}

// pastPrefix returns the first text after all that begin with prefix, which ends in a slash.
func pastPrefix(prefix string) string { return prefix[:len(prefix)-1] + "0" }

func (w filterWalk) read(ctx context.Context, condition string, args ...any) error {
	// The sums and the inequalities keep the planner from choosing any index but that of the filters.
	query := selectEntries + " WHERE revision + 0 > $1 AND revision + 0 <= $2 AND " + condition +
		" AND kind <> 'presubscribe' AND kind <> 'unpresubscribe' ORDER BY filter, revision, seq"
	return w.entries(ctx, query, append([]any{w.since, w.until}, args...), func(e Entry) bool {
		w.visit(e)
		return true
	})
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
