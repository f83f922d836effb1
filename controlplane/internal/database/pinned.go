package database

import (
	"context"
	"database/sql"
	"database/sql/driver"
)

// Claim takes something that lasts as long as conn does, such as an advisory lock or a LISTEN.
type Claim func(ctx context.Context, conn *sql.Conn) error

// NoClaim is the Claim that takes nothing.
func NoClaim(context.Context, *sql.Conn) error { return nil }

// PinnedConn is a connection that is kept out of the pool because it holds a claim. When it fails, the next use opens
// a new one and claims again. It is for one goroutine at a time.
type PinnedConn struct {
	Claim Claim

	pool *sql.DB
	conn *sql.Conn // nil before the first use, and after a failure
}

// Pin returns a PinnedConn that is not yet connected.
func (db *DB) Pin(claim Claim) *PinnedConn { return &PinnedConn{Claim: claim, pool: db.DB} }

// Connect opens the connection and takes the claim, unless that is done already.
func (p *PinnedConn) Connect(ctx context.Context) (err error) {
	if p.conn != nil {
		return nil
	}
	p.conn, err = p.pool.Conn(ctx)
	if err != nil {
		return err
	}
	err = p.Claim(ctx, p.conn)
	if err != nil {
		p.Disconnect()
	}
	return err
}

// Disconnect closes the connection. Back in the pool, it would go on holding the claim.
func (p *PinnedConn) Disconnect() {
	if p.conn != nil {
		_ = p.conn.Raw(func(any) error { return driver.ErrBadConn })
		p.conn = nil
	}
}

// With runs step on the connection. If step fails on a connection that was already open, which may have died
// unnoticed, it runs once more on a new one. It must therefore be safe to repeat.
func (p *PinnedConn) With(ctx context.Context, step func(*sql.Conn) error) error {
	for {
		fresh := p.conn == nil
		err := p.Connect(ctx)
		if err != nil {
			return err
		}
		err = step(p.conn)
		if err == nil {
			return nil
		}
		p.Disconnect()
		if fresh || ctx.Err() != nil {
			return err
		}
	}
}
