package testenv

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

// Postgres is a throwaway server on a loopback port. It ends with the test that started it.
type Postgres struct {
	tb        Owner
	bin, dir  string
	settings  []string
	port      int
	server    *exec.Cmd // nil while stopped
	exited    chan struct{}
	databases atomic.Int64
}

// PostgresURL starts a server and returns the URL of an empty database on it.
func PostgresURL(tb testing.TB) string {
	tb.Helper()
	return StartPostgres(tb).NewDatabase(tb)
}

// StartPostgres starts a server from Debian's package, as the user postgres if the test runs as root.
// It does not wait for the disk, unless settings hold "fsync=on".
func StartPostgres(tb Owner, settings ...string) *Postgres {
	tb.Helper()
	p := &Postgres{tb: tb, bin: postgresBin(tb), settings: settings}
	// The folders of tb.TempDir are closed to the user postgres.
	dir, err := os.MkdirTemp("", "telos-postgres-")
	p.must(err)
	p.dir = dir
	tb.Cleanup(func() {
		p.Stop()
		os.RemoveAll(dir)
	})
	p.must(giveToPostgres(dir))
	p.run("cp", "-Rp", p.template(), filepath.Join(dir, "data"))

	p.port = freePort(tb)
	p.Start()
	return p
}

// Addr returns the host and port that the server listens on.
func (p *Postgres) Addr() string { return "127.0.0.1:" + strconv.Itoa(p.port) }

// NewDatabase returns the URL of a new, empty database.
func (p *Postgres) NewDatabase(tb Owner) string {
	tb.Helper()
	name := fmt.Sprintf("test%d", p.databases.Add(1))
	if err := p.execute("CREATE DATABASE " + name + " STRATEGY FILE_COPY"); err != nil {
		tb.Fatal(err)
	}
	return p.url(name)
}

// Start starts a stopped server again, with its data and on its port, and waits until it answers.
func (p *Postgres) Start() {
	p.tb.Helper()
	logPath := filepath.Join(p.dir, "log")
	log, err := os.Create(logPath)
	p.must(err)
	defer log.Close()
	server := p.command(filepath.Join(p.bin, "postgres"), "-D", "data", "-h", "127.0.0.1", "-p", strconv.Itoa(p.port),
		"-k", "", "-c", "fsync=off", "-c", "shared_buffers=32MB")
	for _, setting := range p.settings {
		server.Args = append(server.Args, "-c", setting)
	}
	server.Stdout, server.Stderr = log, log
	p.must(server.Start())
	exited := make(chan struct{})
	p.server, p.exited = server, exited
	go func() {
		_ = server.Wait() // an early exit shows in the log
		close(exited)
	}()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		err = p.execute("SELECT 1")
		if err == nil {
			return
		}
		select {
		case <-exited:
			deadline = time.Time{}
		case <-time.After(20 * time.Millisecond):
		}
	}
	output, _ := os.ReadFile(logPath)
	p.tb.Fatalf("Postgres did not start: %v\n%s", err, output)
}

// Stop ends every connection and the server, and waits until it is gone.
func (p *Postgres) Stop() {
	if p.server != nil {
		_ = p.server.Process.Signal(syscall.SIGINT) // fails only if it is gone already
		<-p.exited
		p.server = nil
	}
}

func (p *Postgres) url(database string) string {
	return "postgres://telos@" + p.Addr() + "/" + database + "?sslmode=disable"
}

func (p *Postgres) execute(statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	conn, err := pgx.Connect(ctx, p.url("postgres"))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}

// template returns a data folder that initdb made once, since copying one is much quicker.
func (p *Postgres) template() string {
	p.tb.Helper()
	version := filepath.Base(filepath.Dir(p.bin))
	template := filepath.Join(os.TempDir(), fmt.Sprintf("telos-initdb-%s-%d", version, os.Getuid()))
	if _, err := os.Stat(template); err == nil {
		return template
	}
	fresh := filepath.Join(p.dir, "template")
	p.run(filepath.Join(p.bin, "initdb"), "-D", fresh, "-U", "telos", "-A", "trust", "-E", "UTF8", "--no-locale",
		"--no-sync", "--wal-segsize=1")
	if os.Rename(fresh, template) != nil {
		return fresh // another test was first
	}
	return template
}

func (p *Postgres) command(program string, args ...string) *exec.Cmd {
	p.tb.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir = p.dir
	p.must(runAsPostgres(cmd))
	return cmd
}

func (p *Postgres) run(program string, args ...string) {
	p.tb.Helper()
	if output, err := p.command(program, args...).CombinedOutput(); err != nil {
		p.tb.Fatalf("%s: %v\n%s", program, err, output)
	}
}

func (p *Postgres) must(err error) {
	p.tb.Helper()
	if err != nil {
		p.tb.Fatal(err)
	}
}

func postgresBin(tb Owner) string {
	tb.Helper()
	skipIfShort(tb, "Postgres")
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1])
	}
	return filepath.Dir(Program(tb, "initdb", "postgresql"))
}
