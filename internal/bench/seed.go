package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/telos-mqtt/telos/internal/shipped/load"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// dataset is all that one Telos stores.
type dataset struct {
	dir        string
	postgres   *pgx.Conn // to a database that is not Telos's; nil on SQLite
	postmaster int       // the id of Postgres's first process
	database   string
	before     float64 // its size before a run
}

// seed is a dataset with a fleet's reservations. Each run gets a copy, since importing takes longer than a run.
type seed struct {
	dataset
	bench  *bench
	binary string
}

func (b *bench) newSeed(ctx context.Context, s *site, binary string, onPostgres bool, f load.Fleet) (*seed, error) {
	made := &seed{bench: b, binary: binary}
	err := s.prepare(func() {
		made.dir = filepath.Join(s.TempDir(), "seed")
		if onPostgres {
			made.startPostgres(ctx, s)
		}
	})
	if err != nil {
		return nil, err
	}
	return made, b.telosAt(binary, made.flags()...).with(ctx, func(s *server) error {
		f.Target = s.target()
		_, err := f.Reserve(ctx, s.api(), func(int) {})
		if err == nil {
			err = s.settle() // or each copy would spend its run on storing the state
		}
		s.stop(syscall.SIGTERM)
		return err
	})
}

func (d *dataset) startPostgres(ctx context.Context, s *site) {
	// These are Postgres's own defaults, where the tests' server has smaller ones.
	address := testenv.StartPostgres(s, usualPostgres...).NewDatabase(s)
	var err error
	d.postgres, err = pgx.Connect(ctx, address)
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { d.postgres.Close(ctx) })
	d.database = "seed"
	_, err = d.postgres.Exec(ctx, "CREATE DATABASE seed")
	if err != nil {
		s.Fatal(err)
	}
	backend, err := readUse(int(d.postgres.PgConn().PID()))
	if err != nil {
		s.Fatal(err)
	}
	d.postmaster = backend.parent
}

func (d *dataset) flags() []string {
	if d.postgres == nil {
		return []string{"--data", d.dir}
	}
	c := d.postgres.Config()
	return []string{"--data", d.dir, "--db", fmt.Sprintf("postgres://%s@%s:%d/%s?sslmode=disable", c.User, c.Host,
		c.Port, d.database)}
}

// withCopy runs do against a new Telos on a copy of the seed.
func (s *seed) withCopy(ctx context.Context, audit bool, do func(*server, *dataset) error) (err error) {
	data := s.dataset
	data.dir, data.database = filepath.Join(filepath.Dir(s.dir), "copy"), "run"
	defer os.RemoveAll(data.dir)
	if output, err := exec.CommandContext(ctx, "cp", "-Rp", s.dir, data.dir).CombinedOutput(); err != nil {
		return fmt.Errorf("copy the data folder: %w: %s", err, output)
	}
	if data.postgres != nil {
		if _, err := data.postgres.Exec(ctx, "CREATE DATABASE run TEMPLATE seed STRATEGY FILE_COPY"); err != nil {
			return err
		}
		defer func() {
			_, failure := data.postgres.Exec(ctx, "DROP DATABASE run WITH (FORCE)")
			err = errors.Join(err, failure)
		}()
	}
	data.before, err = data.growth(ctx)
	if err != nil {
		return err
	}
	flags := append(data.flags(), "--audit="+strconv.FormatBool(audit))
	if s.binary == s.bench.binary && audit {
		flags = append(flags, strings.Fields(strings.ReplaceAll(s.bench.fleetFlags, "{data}", data.dir))...)
	}
	return s.bench.telosAt(s.binary, flags...).with(ctx, func(s *server) error { return do(s, &data) })
}

// growth returns by how many bytes the data folder and the database are larger than before.
func (d *dataset) growth(ctx context.Context) (float64, error) {
	var size int64
	if d.postgres != nil {
		if err := d.postgres.QueryRow(ctx, "SELECT pg_database_size($1::text)", d.database).Scan(&size); err != nil {
			return 0, err
		}
	}
	err := filepath.Walk(d.dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			size += info.Size()
		}
		return err
	})
	return float64(size) - d.before, err
}

// familyCPU returns the CPU time of a process and of its children, running or ended.
func familyCPU(parent int) (total time.Duration) {
	entries, _ := os.ReadDir("/proc") // readUse has read from it already
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		use, err := readUse(pid)
		if err == nil && (pid == parent || use.parent == parent) {
			total += use.cpu + use.endedChildren
		}
	}
	return total
}

// usualPostgres puts back the defaults that the tests' Postgres gives up to be small and quick.
var usualPostgres = []string{"fsync=on", "shared_buffers=128MB", "max_wal_size=1GB"}
