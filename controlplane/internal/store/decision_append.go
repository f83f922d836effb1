package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"runtime"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
)

// Link is a row's place and hash in the chain of decisions.
type Link struct {
	Seq  uint64
	Hash string
}

// NodeState says how a node's last run stands.
type NodeState string

// The states. The values are stored.
const (
	NodeRecording NodeState = "recording" // found at a start, it means a crash
	NodeStopped   NodeState = "stopped"
	NodeDisabled  NodeState = "disabled"
)

// Progress says how far a node's part of the log is complete.
type Progress struct {
	Node          string    `json:"node"`
	Run           string    `json:"run"`
	Batch         uint64    `json:"batch"` // rises within a run
	State         NodeState `json:"state"`
	CompleteUntil time.Time `json:"complete_until"`
}

// Batch is rows that are stored together with the progress that they make.
type Batch struct {
	Progress
	Rows []*Decision `json:"rows"`
}

// chain is a transaction that holds the end of the decision log. Since the lock
// lasts until the commit, rows become visible in order, whichever node writes them.
type chain struct {
	*sql.Tx
	store *Store
	conn  *sql.Conn
	head  Link
}

func (s *Store) isPostgres() bool { return s.dialect.goose == goose.DialectPostgres }

// takeTurn queues SQLite's writers. Left to SQLite, which makes them sleep and
// retry, a busy decision log would starve changes of policy.
func (s *Store) takeTurn() (done func()) {
	if s.isPostgres() {
		return func() {}
	}
	s.turn.Lock()
	return func() {
		s.turn.Unlock()
		runtime.Gosched() // to the writer that waited, before this one comes back for more
	}
}

func (s *Store) withChain(ctx context.Context, step func(*chain) error) (err error) {
	defer s.takeTurn()()
	c := &chain{store: s}
	if c.conn, err = s.db.Conn(ctx); err != nil {
		return err
	}
	defer c.conn.Close()
	if c.Tx, err = c.conn.BeginTx(ctx, nil); err != nil {
		return err
	}
	defer func() { _ = c.Rollback() }() // does nothing after the commit
	if s.isPostgres() {
		// A node that freezes here must not keep the others from the chain.
		if _, err := c.ExecContext(ctx, "SET LOCAL idle_in_transaction_session_timeout = '5s'"); err != nil {
			return err
		}
	}
	if err := c.QueryRowContext(ctx, "SELECT seq, hash FROM decision_head"+s.dialect.forUpdate).Scan(&c.head.Seq, &c.head.Hash); err != nil {
		return err
	}
	if err := step(c); err != nil {
		return err
	}
	return c.Commit()
}

// add gives rows their places and hashes, and stores them.
func (c *chain) add(ctx context.Context, rows ...*Decision) error {
	if len(rows) == 0 {
		return nil
	}
	spans := map[uint64][2]int64{}
	for _, d := range rows {
		d.Seq = c.head.Seq + 1
		d.Hash = d.Digest(c.head.Hash)
		c.head = Link{d.Seq, d.Hash}
		span, known := spans[d.Seq/blockRows]
		if !known {
			span = [2]int64{math.MaxInt64, math.MinInt64}
		}
		spans[d.Seq/blockRows] = [2]int64{min(span[0], d.First.UnixMicro()), max(span[1], d.Last.UnixMicro())}
	}
	if err := c.copyIn(ctx, rows); err != nil {
		return err
	}
	for block, span := range spans {
		const widen = `INSERT INTO decision_blocks AS b VALUES ($1, $2, $3) ON CONFLICT (block) DO UPDATE SET
			earliest = CASE WHEN b.earliest < excluded.earliest THEN b.earliest ELSE excluded.earliest END,
			latest = CASE WHEN b.latest > excluded.latest THEN b.latest ELSE excluded.latest END`
		if _, err := c.ExecContext(ctx, widen, block, span[0], span[1]); err != nil {
			return err
		}
	}
	_, err := c.ExecContext(ctx, "UPDATE decision_head SET seq = $1, hash = $2", c.head.Seq, c.head.Hash)
	return err
}

func (c *chain) copyIn(ctx context.Context, rows []*Decision) error {
	columns := strings.Split(decisionColumns, ", ")
	if !c.store.isPostgres() {
		return c.store.insert(ctx, c.Tx, "INSERT INTO decisions ("+decisionColumns+")", "", len(columns), len(rows),
			func(i int) []any { return rows[i].values() })
	}
	return c.conn.Raw(func(driver any) error {
		_, err := driver.(*stdlib.Conn).Conn().CopyFrom(ctx, pgx.Identifier{"decisions"}, columns,
			pgx.CopyFromSlice(len(rows), func(i int) ([]any, error) { return rows[i].values(), nil }))
		return err
	})
}

// AppendDecisions stores b, unless it is stored already, so it is safe to
// repeat after a commit whose outcome is unknown.
func (s *Store) AppendDecisions(ctx context.Context, b *Batch) error {
	return s.withChain(ctx, func(c *chain) error {
		const advance = `INSERT INTO audit_nodes AS n VALUES ($1, $2, $3, $4, $5) ON CONFLICT (node) DO UPDATE
			SET run = excluded.run, batch = excluded.batch, state = excluded.state, complete_until = excluded.complete_until
			WHERE n.run <> excluded.run OR n.batch < excluded.batch`
		result, err := c.ExecContext(ctx, advance, b.Node, b.Run, b.Batch, string(b.State), b.CompleteUntil.UnixMicro())
		if err != nil {
			return err
		}
		if advanced, err := result.RowsAffected(); err != nil || advanced == 0 {
			return err
		}
		return c.add(ctx, b.Rows...)
	})
}

// Progress returns what a node last stored. Its State is empty if the node is new.
func (s *Store) Progress(ctx context.Context, node string) (Progress, error) {
	p, until := Progress{Node: node}, int64(0)
	err := s.db.QueryRowContext(ctx, "SELECT run, batch, state, complete_until FROM audit_nodes WHERE node = $1", node).
		Scan(&p.Run, &p.Batch, &p.State, &until)
	if p.CompleteUntil = time.UnixMicro(until).UTC(); errors.Is(err, sql.ErrNoRows) {
		return p, nil
	}
	return p, err
}

const prunedThrough = "through row %d with hash %s"

// PrunedThrough returns the last row that a row of KindPrune removed.
func (d *Decision) PrunedThrough() (through Link) {
	_, _ = fmt.Sscanf(d.Detail, prunedThrough, &through.Seq, &through.Hash) // a damaged row excuses nothing
	return through
}

// PruneDecisions removes some of the oldest rows if they ended before a time,
// and says so in the chain, which stays checkable from there. It returns how many went.
func (s *Store) PruneDecisions(ctx context.Context, node string, before time.Time) (pruned uint64, err error) {
	const mostRows = 2000 // keeps the transaction short
	err = s.withChain(ctx, func(c *chain) error {
		oldest, err := readDecisions(ctx, c, fmt.Sprintf("ORDER BY seq LIMIT %d", mostRows))
		if err != nil {
			return err
		}
		for pruned < uint64(len(oldest)) && oldest[pruned].Last.Before(before) {
			pruned++
		}
		if pruned == 0 {
			return nil
		}
		last, now := &oldest[pruned-1], time.Now()
		if _, err := c.ExecContext(ctx, "DELETE FROM decisions WHERE seq <= $1", last.Seq); err != nil {
			return err
		}
		if _, err := c.ExecContext(ctx, "DELETE FROM decision_blocks WHERE block < $1", (last.Seq+1)/blockRows); err != nil {
			return err
		}
		d := &Decision{Kind: KindPrune, Node: node, Count: pruned, First: now, Last: now, Detail: fmt.Sprintf(prunedThrough, last.Seq, last.Hash)}
		d.Reason = "retention"
		return c.add(ctx, d)
	})
	return pruned, err
}
