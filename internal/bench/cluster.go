package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/load"
	"github.com/telos-mqtt/telos/internal/testenv"
)

// site stands in for a test, so that the benchmark can start the tests' Postgres and NATS.
type site struct {
	cleanups []func()
	err      error
}

func (*site) Helper()                            {}
func (s *site) Cleanup(undo func())              { s.cleanups = append(s.cleanups, undo) }
func (s *site) Fatal(args ...any)                { s.Fatalf("%s", fmt.Sprint(args...)) }
func (s *site) Skipf(format string, args ...any) { s.Fatalf(format, args...) }
func (s *site) Fatalf(format string, args ...any) {
	s.err = fmt.Errorf(format, args...)
	runtime.Goexit()
}

func (s *site) TempDir() string {
	dir, err := os.MkdirTemp("", "telos-bench-")
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// prepare runs setUp, which may end in Fatal, and returns why it did.
func (s *site) prepare(setUp func()) error {
	done := make(chan struct{})
	go func() {
		defer close(done)
		setUp()
	}()
	<-done
	return s.err
}

func (s *site) close() {
	for _, undo := range slices.Backward(s.cleanups) {
		undo()
	}
}

// withCluster runs do against so many new nodes on a new Postgres. One alone runs without NATS.
func (b *bench) withCluster(ctx context.Context, size int, do func(nodes []*server) error) error {
	var (
		s     site
		flags []string
	)
	defer s.close()
	err := s.prepare(func() {
		flags = []string{"--db", testenv.StartPostgres(&s, usualPostgres...).NewDatabase(&s)}
		if size > 1 {
			flags = append(flags, "--nats", "nats://"+testenv.StartNATS(&s).Addr())
		}
	})
	if err != nil {
		return err
	}
	var grow func(nodes []*server) error
	grow = func(nodes []*server) error {
		if len(nodes) == size {
			return do(nodes)
		}
		return b.telos(flags...).with(ctx, func(node *server) error { return grow(append(nodes, node)) })
	}
	return grow(nil)
}

func (b *bench) clusterWithdraw(ctx context.Context) (string, error) {
	rows := []struct {
		label  string
		size   int
		loaded bool
		times  load.Histogram
	}{{label: "One node on Postgres, idle", size: 1}, {label: "Three nodes, idle", size: 3}, {
		label: "Three nodes, under load", size: 3, loaded: true,
	}}
	err := b.interleave(len(rows), func(i int) error {
		row := &rows[i]
		log.Print(row.label)
		return b.withCluster(ctx, row.size, func(nodes []*server) error {
			t := b.enforcing(row.label, pairs(0, 1))
			t.work.SubscriberAddress = nodes[len(nodes)-1].mqtt
			if err := nodes[0].reserve(ctx, t.reserved); err != nil {
				return err
			}
			withdraw := func() error { return nodes[0].withdrawFor(ctx, 4*b.duration(), &row.times) }
			if !row.loaded {
				return withdraw()
			}
			return b.underLoad(ctx, nodes[0], t, withdraw)
		})
	})
	if err != nil {
		return "", err
	}
	out := newTable(1, "Set-up", "Withdrawals", "p50 ms", "p99 ms")
	for i := range rows {
		times := &rows[i].times
		out.row(rows[i].label, whole(float64(times.Count())), short(millis(times.Quantile(0.5))),
			short(millis(times.Quantile(0.99))))
	}
	return out.String(), nil
}

// underLoad runs work during the measured period of t's load.
func (b *bench) underLoad(ctx context.Context, s *server, t *trial, work func() error) error {
	c := t.work.Config
	c.Target, c.Prefix, c.Payload, c.Purposes, c.Prohibited = s.target(), root, 100, true, 5
	c.Duration, c.Warmup = 4*b.duration(), min(b.duration(), time.Second)
	var worked chan error
	c.Mark = func() {
		if worked == nil {
			worked = make(chan error, 1)
			go func() { worked <- work() }()
		}
	}
	result, err := load.Run(ctx, c)
	b.noteFaults(t, sample{Result: result})
	if worked != nil {
		err = errors.Join(err, <-worked)
	}
	return err
}

// withdrawFor withdraws a purpose that the load does not claim, from one device after another.
func (s *server) withdrawFor(ctx context.Context, d time.Duration, times *load.Histogram) error {
	for device, began := 0, time.Now(); time.Since(began) < d; device++ {
		sent := time.Now()
		if err := s.api().Post(ctx, "/v1/withdrawals",
			map[string]any{"filter": rawFilter(device), "purposes": []string{"marketing"}}); err != nil {
			return err
		}
		times.Add(time.Since(sent))
		time.Sleep(time.Second/churnRate - time.Since(sent))
	}
	return nil
}

func (b *bench) clusterThroughput(ctx context.Context) (string, error) {
	places := []string{"The publishers' node", "Another node"}
	var trials []*trial
	for _, work := range []workload{pairs(0, 16), pairs(1, 16)} {
		for _, place := range places {
			trials = append(trials, b.enforcing(place, work))
		}
	}
	err := b.interleave(len(trials), func(i int) error {
		t := trials[i]
		return b.withCluster(ctx, 3, func(nodes []*server) error {
			t.work.SubscriberAddress = nodes[i%len(places)].mqtt
			got, err := b.sample(ctx, nodes[0], t)
			if err == nil {
				b.record(t, got, true)
			}
			return err
		})
	})
	if err != nil {
		return "", err
	}
	out := newTable(2, "Load", "Subscribers on", "Deliveries a second", "Range", "p50 ms", "p99 ms", "Faults")
	for _, t := range trials {
		out.row(t.work.title, t.label, whole(t.rate()), spread(t.rates()), short(t.latency(0.5)),
			short(t.latency(0.99)), whole(float64(t.faults())))
	}
	return out.String(), nil
}
