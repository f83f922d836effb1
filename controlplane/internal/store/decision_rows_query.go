package store

import (
	"context"
	"database/sql"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

// keyRunes is how much of a name the schema's indexes hold.
const keyRunes = 128

// rowQuery is a query as SQL can help with it.
type rowQuery struct{ logged.Query }

func keyOf(name string) string {
	runes := []rune(name)
	return string(runes[:min(len(runes), keyRunes)])
}

// enclosing returns one filter that covers all of filters, or "" if there is none.
func enclosing(filters []policies.Filter) policies.Filter {
	if len(filters) == 0 {
		return ""
	}
	all := filters[0]
	for _, other := range filters[1:] {
		for !all.Covers(other) {
			cut := strings.LastIndexByte(strings.TrimSuffix(string(all), "/#"), '/')
			if cut < 0 {
				return ""
			}
			all = all[:cut] + "/#"
		}
	}
	return all
}

func (q *rowQuery) isASCII() bool {
	text := fmt.Sprint(q.Topics, q.Client, q.Principal, q.Node, q.Reason, q.Purpose, q.Under, q.Except)
	return !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf })
}

// seek adds the condition that an index serves, and returns that index, or "" if none helps.
func (q *rowQuery) seek(where *statement) (index string) {
	topic := string(enclosing(q.Topics))
	wild := strings.IndexAny(topic, "+#")
	switch {
	case len(q.Kinds) > 0 && !slices.Contains(q.Kinds, policies.DecidedDelivery):
		where.and("kind <> 'delivery'")
		return "decisions_by_kind"
	case topic != "" && wild < 0:
		where.and("substr(topic, 1, 128) = ?", keyOf(topic))
		return "decisions_by_topic"
	case q.Client != "":
		where.and("substr(client, 1, 128) = ?", keyOf(q.Client))
		return "decisions_by_client"
	case wild > 0:
		// "a/#" matches "a" too, and '0' follows '/'.
		prefix := topic[:wild-1]
		where.and("substr(topic, 1, 128) >= ? AND substr(topic, 1, 128) < ?", keyOf(prefix), keyOf(prefix)+"0")
		return "decisions_by_topic"
	case q.Purpose != "":
		where.and("(CASE WHEN kind = 'delivery' AND detail <> '' THEN '*' ELSE substr(purpose, 1, 128) END) "+
			"IN (?, '*')", keyOf(string(q.Purpose)))
		return "decisions_by_purpose"
	}
	return ""
}

// narrow adds conditions that every selected row meets. What SQL cannot say is left to Keeps.
func (q *rowQuery) narrow(where *statement) {
	for _, field := range [][2]string{{"client", q.Client}, {"principal", q.Principal}, {"node", q.Node},
		{"reason", q.Reason}} {
		if field[1] != "" {
			where.and(field[0]+" = ?", field[1])
		}
	}
	if condition, patterns := likeAny("topic", q.Topics, ""); condition != "" {
		where.and("("+condition+")", patterns...)
	}
	if condition, patterns := likeAny("purpose", q.Under, "%"); condition != "" {
		where.and("("+condition+" OR detail <> '')", patterns...)
	}
	if q.Except != "" {
		where.and("purpose <> ?", string(q.Except))
	}
	if q.Purpose != "" {
		where.and("(purpose = ? OR detail <> '')", string(q.Purpose))
	}
	if q.Allowed != nil {
		where.and("(allowed <> 0) = ?", *q.Allowed)
	}
	if len(q.Kinds) > 0 {
		kinds := make([]any, len(q.Kinds))
		for i, kind := range q.Kinds {
			kinds[i] = string(kind)
		}
		where.and("kind IN (?"+strings.Repeat(", ?", len(kinds)-1)+")", kinds...)
	}
	if q.NoGrants {
		where.and("(allowed = 0 OR kind = 'delivery')")
	}
	if !q.Since.IsZero() {
		where.and("last_at >= ?", q.Since.UnixMicro())
	}
	if !q.Until.IsZero() {
		where.and("first_at <= ?", q.Until.UnixMicro())
	}
}

var likePattern = strings.NewReplacer("!", "!!", "%", "!%", "_", "!_", "/#", "%", "#", "%", "+", "%")

// likeAny returns a condition that holds wherever column matches one of filters, or "" if they are too many or too
// long.
func likeAny[S ~string](column string, filters []S, ending string) (condition string, patterns []any) {
	const mostPatterns, longestPattern = 200, 1023
	var parts []string
	for _, filter := range filters {
		if len(filters) > mostPatterns || len(filter) > longestPattern {
			return "", nil
		}
		parts, patterns = append(parts, column+" LIKE ? ESCAPE '!'"), append(patterns,
			likePattern.Replace(string(filter))+ending)
	}
	return strings.Join(parts, " OR "), patterns
}

// Rows calls visit for each row of the table that query selects, until it returns false. It
// holds no connection while visit runs. It searches a few blocks at a time, and
// more at once while they hold little.
func (s *Store) Rows(ctx context.Context, query logged.Query, visit func(*logged.Decision) bool) error {
	const mostBlocks = 32
	q := rowQuery{query}
	if q.Before == 0 {
		q.Before = math.MaxInt64
	}
	if q.Wanted == 0 {
		q.Wanted = blockRows
	}
	blocks, err := s.blocks(ctx, &q)
	for width := 1; err == nil && len(blocks) > 0; {
		window := blocks[:min(width, len(blocks))]
		var rows []logged.Decision
		rows, err = s.search(ctx, &q, window)
		if err != nil {
			break
		}
		for i := range rows {
			if q.Keeps(&rows[i]) && !visit(&rows[i]) {
				return nil
			}
		}
		if len(rows) < q.Wanted {
			blocks, width = blocks[len(window):], min(2*width, mostBlocks)
			continue
		}
		last := rows[len(rows)-1].Seq
		if q.NewestFirst {
			q.Before = last
		} else {
			q.After = last
		}
		blocks, width, q.Wanted = blocks[slices.Index(window, last/blockRows):], 1, min(2*q.Wanted, blockRows)
	}
	return err
}

// blocks returns those that may hold a row of q, in its order.
func (s *Store) blocks(ctx context.Context, q *rowQuery) (blocks []uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	var where statement
	where.and("block <= ?", q.Before/blockRows)
	if !q.Since.IsZero() {
		where.and("latest >= ?", q.Since.UnixMicro())
	}
	if !q.Until.IsZero() {
		where.and("earliest <= ?", q.Until.UnixMicro())
	}
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		blocks = append(blocks, 0)
		return rows.Scan(&blocks[len(blocks)-1])
	}, fmt.Sprintf("SELECT block FROM decision_row_blocks WHERE block >= %d%s ORDER BY block", q.After/blockRows,
		where.text), where.args...)
	if q.NewestFirst {
		slices.Reverse(blocks)
	}
	return blocks, err
}

func (s *Store) search(ctx context.Context, q *rowQuery, window []uint64) ([]logged.Decision, error) {
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	after := max(q.After+1, slices.Min(window)*blockRows) - 1
	before := min(q.Before, (slices.Max(window)+1)*blockRows)
	// Adding 0 keeps the planner from walking the primary key instead of the index.
	where, hint, seq := statement{}, "", "seq"
	// In another encoding the index holds other characters than keyOf takes, and text that it lacks fails a query.
	plain := s.EncodingProblem() == "" || q.isASCII()
	var index string
	if plain {
		index = q.seek(&where)
		q.narrow(&where)
	}
	if index != "" {
		numbers := make([]string, len(window))
		for i, block := range window {
			numbers[i] = strconv.FormatUint(block, 10)
		}
		where.and("(seq / 8192) IN (" + strings.Join(numbers, ",") + ")")
		seq = "seq + 0"
		if !s.db.IsPostgres() {
			hint = "INDEXED BY " + index
		}
	}
	order := seq
	if q.NewestFirst {
		order += " DESC"
	}
	if s.db.IsPostgres() {
		// Each text is used once, so preparing it would only cost a round trip.
		where.args = slices.Insert(where.args, 0, any(pgx.QueryExecModeExec))
	}
	return readDecisions(ctx, s.db,
		fmt.Sprintf("%s WHERE %s > %d AND %[2]s < %[4]d%s ORDER BY %s LIMIT %d", hint, seq, after, before, where.text,
			order, q.Wanted), where.args...)
}
