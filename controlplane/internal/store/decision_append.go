package store

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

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

// Batch is rows that are stored together with the progress that they make. Its JSON form is that of decisions.spool.
type Batch struct {
	Progress
	Rows []*logged.Decision `json:"rows"`
}

// chain is a transaction that holds the end of the decision log. Since the lock
// lasts until the commit, rows become visible in order, whichever node writes them.
type chain struct {
	*sql.Tx
	head logged.Link
}

func (s *Store) withChain(ctx context.Context, step func(*chain) error) (err error) {
	defer s.db.QueueToWrite()()
	c := &chain{}
	c.Tx, err = s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = c.Rollback() }() // does nothing after the commit
	if s.db.IsPostgres() {
		// A node that freezes here must not keep the others from the chain.
		if _, err := c.ExecContext(ctx, "SET LOCAL idle_in_transaction_session_timeout = '5s'"); err != nil {
			return err
		}
	}
	if err := c.QueryRowContext(ctx, "SELECT seq, hash FROM decision_head"+s.db.ForUpdate()).Scan(&c.head.Seq,
		&c.head.Hash); err != nil {
		return err
	}
	if err := step(c); err != nil {
		return err
	}
	return c.Commit()
}

// add stores rows that the log writes about itself, or that an earlier release left behind.
func (c *chain) add(ctx context.Context, rows ...*logged.Decision) error {
	if len(rows) == 0 {
		return nil
	}
	p, err := NewBatch(batch.Encode(logged.TableOf(rows...)), &c.head)
	if err != nil {
		return err
	}
	return c.addBatch(ctx, p)
}

// addBatch gives the rows of p their places and hashes, and stores it.
func (c *chain) addBatch(ctx context.Context, p *Part) error {
	if p.End.Hash == "" || p.Before != c.head {
		if err := p.follow(c.head); err != nil {
			return err
		}
	}
	p.Stored, c.head = time.Now().UnixMicro(), p.End
	if err := insertPart(ctx, c.Tx, p); err != nil {
		return err
	}
	_, err := c.ExecContext(ctx, "UPDATE decision_head SET seq = $1, hash = $2", c.head.Seq, c.head.Hash)
	return err
}

// AppendBatch stores p as a write-ahead log's batch that ends at position, unless that is stored already. So it is
// safe to repeat after a commit whose outcome is unknown. It reports whether it stored p.
func (s *Store) AppendBatch(ctx context.Context, node, run string, position uint64, p *Part) (added bool, err error) {
	err = s.withChain(ctx, func(c *chain) error {
		const advance = `INSERT INTO decision_runs AS r VALUES ($1, $2)
			ON CONFLICT (run) DO UPDATE SET position = excluded.position WHERE r.position < excluded.position`
		added, err = changesRows(c.ExecContext(ctx, advance, run, position))
		if !added {
			return err
		}
		const note = "UPDATE audit_nodes SET complete_until = $1 WHERE node = $2 AND run = $3 AND complete_until < $1"
		if _, err := c.ExecContext(ctx, note, p.Latest, node, run); err != nil {
			return err
		}
		return c.addBatch(ctx, p)
	})
	return added && err == nil, err
}

func changesRows(result sql.Result, err error) (bool, error) {
	if err != nil {
		return false, err
	}
	changed, err := result.RowsAffected()
	return changed > 0, err
}

// Positions returns how much is stored of each of runs that writes to this database.
func (s *Store) Positions(ctx context.Context, runs ...string) (positions map[string]uint64, err error) {
	positions = map[string]uint64{}
	// Taking the chain waits out a commit that a killed process had begun.
	err = s.withChain(ctx, func(c *chain) error {
		for _, run := range runs {
			err := eachRow(ctx, c, func(rows *sql.Rows) error {
				var position uint64
				err := rows.Scan(&position)
				positions[run] = position
				return err
			}, "SELECT position FROM decision_runs WHERE run = $1", run)
			if err != nil {
				return err
			}
		}
		return nil
	})
	return positions, err
}

// BeginRun notes that a write-ahead log writes to this database.
func (s *Store) BeginRun(ctx context.Context, run string) error {
	return s.exec(ctx, "INSERT INTO decision_runs VALUES ($1, 0) ON CONFLICT DO NOTHING", run)
}

// EndRun forgets a write-ahead log of which nothing is left.
func (s *Store) EndRun(ctx context.Context, run string) error {
	return s.exec(ctx, "DELETE FROM decision_runs WHERE run = $1", run)
}

// exec runs one statement that writes.
func (s *Store) exec(ctx context.Context, query string, args ...any) error {
	defer s.db.QueueToWrite()()
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	_, err := s.db.ExecContext(ctx, query, args...)
	return err
}

// AppendDecisions stores b, unless it is stored already, so it is safe to
// repeat after a commit whose outcome is unknown.
func (s *Store) AppendDecisions(ctx context.Context, b *Batch) error {
	return s.withChain(ctx, func(c *chain) error {
		const advance = `INSERT INTO audit_nodes AS n VALUES ($1, $2, $3, $4, $5) ON CONFLICT (node) DO UPDATE
			SET run = excluded.run, batch = excluded.batch, state = excluded.state,
				complete_until = excluded.complete_until
			WHERE n.run <> excluded.run OR n.batch < excluded.batch`
		advanced, err := changesRows(c.ExecContext(ctx, advance, b.Node, b.Run, b.Batch, string(b.State),
			b.CompleteUntil.UnixMicro()))
		if !advanced {
			return err
		}
		return c.add(ctx, b.Rows...)
	})
}

// MarkGroundless notes that the last rows came from a release that did not log all that decided a delivery.
func (s *Store) MarkGroundless(ctx context.Context) error {
	return s.exec(ctx, "UPDATE decision_head SET groundless = seq")
}

// Progress returns what a node last stored. Its State is empty if the node is new.
func (s *Store) Progress(ctx context.Context, node string) (Progress, error) {
	p, until := Progress{Node: node}, int64(0)
	err := s.db.QueryRowContext(ctx, "SELECT run, batch, state, complete_until FROM audit_nodes WHERE node = $1", node).
		Scan(&p.Run, &p.Batch, &p.State, &until)
	p.CompleteUntil = time.UnixMicro(until).UTC()
	if errors.Is(err, sql.ErrNoRows) {
		return p, nil
	}
	return p, err
}
