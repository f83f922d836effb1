package testenv

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

// NewDatabaseIn is NewDatabase with an encoding, such as LATIN1.
func (p *Postgres) NewDatabaseIn(tb Owner, encoding string) string {
	tb.Helper()
	name := fmt.Sprintf("test%d", p.databases.Add(1))
	if err := p.execute("CREATE DATABASE " + name + " TEMPLATE template0 STRATEGY FILE_COPY ENCODING " +
		encoding); err != nil {
		tb.Fatal(err)
	}
	return p.url(name)
}

// Pooled starts PgBouncer with settings such as "pool_mode = session", and returns the URL of database through it.
func (p *Postgres) Pooled(tb Owner, database string, settings ...string) string {
	tb.Helper()
	program, port := Program(tb, "pgbouncer", "pgbouncer"), freePort(tb)
	pooled, err := url.Parse(database)
	p.must(err)
	pooled.Host = fmt.Sprintf("127.0.0.1:%d", port)
	file := filepath.Join(p.dir, fmt.Sprintf("pgbouncer-%d.ini", port))
	config := fmt.Sprintf("[databases]\n* = host=127.0.0.1 port=%d user=telos\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"+
		"listen_port = %d\nunix_socket_dir =\nauth_type = any\n%s\n", p.port, port, strings.Join(settings, "\n"))
	p.must(os.WriteFile(file, []byte(config), 0o644))
	pooler := p.command(program, file)
	p.must(pooler.Start())
	tb.Cleanup(func() {
		_ = pooler.Process.Kill() // fails only if it is gone already
		_ = pooler.Wait()
	})
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for ; ; time.Sleep(20 * time.Millisecond) {
		conn, err := pgx.Connect(ctx, pooled.String())
		if err == nil {
			p.must(conn.Close(ctx))
			return pooled.String()
		}
		if ctx.Err() != nil {
			tb.Fatalf("PgBouncer did not start: %v", err)
		}
	}
}
