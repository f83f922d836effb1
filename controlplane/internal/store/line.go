package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
)

// line is a connection of its own that holds a claim for as long as it lives.
// It is for one goroutine at a time.
type line struct {
	db    *sql.DB
	claim func(ctx context.Context, conn *sql.Conn) error
	conn  *sql.Conn // nil after a failure
}

func (l *line) connect(ctx context.Context) (err error) {
	if l.conn != nil {
		return nil
	}
	if l.conn, err = l.db.Conn(ctx); err != nil {
		return err
	}
	if err = l.claim(ctx, l.conn); err != nil {
		l.disconnect()
	}
	return err
}

// disconnect keeps the connection out of the pool, where it would go on holding the claim.
func (l *line) disconnect() {
	if l.conn != nil {
		_ = l.conn.Raw(func(any) error { return driver.ErrBadConn })
		l.conn = nil
	}
}

// with runs step, which must be safe to repeat, on the connection, and again
// on a new one if that had died unnoticed.
func (l *line) with(ctx context.Context, step func(*sql.Conn) error) error {
	for {
		fresh := l.conn == nil
		if err := l.connect(ctx); err != nil {
			return err
		}
		err := step(l.conn)
		if err == nil {
			return nil
		}
		if l.disconnect(); fresh || ctx.Err() != nil {
			return err
		}
	}
}
