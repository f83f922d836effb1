package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/telos-mqtt/telos/internal/shipped/load"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

const (
	withdrawalRate    = 100 // a second
	withdrawalClients = 20
)

// chore is long work that a withdrawal must not wait for.
type chore struct {
	label   string
	request func() restclient.Request
}

// chores follow each other on one database, so the later ones find the reservations of the imports.
func (b *bench) chores() []chore {
	get := func(path string, query ...string) func() restclient.Request {
		return func() restclient.Request { return restclient.Request{Path: path, Query: restclient.Query(query...)} }
	}
	return []chore{
		importOf(b.count(100_000)),
		importOf(b.count(1_000_000)),
		policyPushOf(2000),
		{"Backup", get("/v1/backup")},
		{"Access report on all devices", get("/v1/reports/access", "topic", root+"/#")},
	}
}

func importOf(reservations int) chore {
	allow, prohibit, _ := strings.Cut(strings.Trim(load.Terms, "{}"), "|")
	var file strings.Builder
	file.WriteString("filter,allow,prohibit\n")
	for device := range reservations {
		fmt.Fprintf(&file, "%s,%q,%q\n", rawFilter(device), allow, prohibit)
	}
	return chore{"Import of " + whole(float64(reservations)), func() restclient.Request {
		return restclient.Request{
			Method: http.MethodPost, Path: "/v1/reservations/import", Body: strings.NewReader(file.String()),
		}
	}}
}

func policyPushOf(purposes int) chore {
	rego := fmt.Sprintf(`package telos.policy

purposes[name] := {} if some name in ["research", %q, %q]

purposes[sprintf("study%%d", [i])] := {} if some i in numbers.range(1, %d)
`, load.AllowedPurpose, load.ProhibitedPurpose, purposes-5) // two of the first three bring a parent
	return chore{"Push of " + whole(float64(purposes)) + " purposes", func() restclient.Request {
		return restclient.Request{
			Method: http.MethodPut, Path: "/v1/policy",
			Body: map[string]any{"modules": map[string]string{"policy.rego": rego}},
		}
	}}
}

func (b *bench) withdrawals(ctx context.Context) (string, error) {
	t := newTable(2, "Set-up", "Meanwhile", "It takes, s", "Withdrawals", "p50 ms", "p99 ms", "Slowest, ms")
	chores := b.chores()
	for _, setUp := range []struct {
		label string
		nodes int // on Postgres
	}{{"SQLite", 0}, {"Postgres", 1}, {"Three nodes", 3}} {
		measure := func(nodes []*server) error {
			_ = exec.Command("sync").Run() // or the first fsync would also pay for setting up Postgres's files
			w := withdrawer{nodes: nodes}
			for _, c := range chores {
				took, times, err := w.during(ctx, c, b.duration())
				if err != nil {
					return fmt.Errorf("%s: %w", c.label, err)
				}
				cells := []string{
					setUp.label, c.label, short(took.Seconds()), whole(float64(times.Count())),
					short(millis(times.Quantile(0.5))), short(millis(times.Quantile(0.99))),
					short(millis(times.Quantile(1))),
				}
				log.Print(strings.Join(cells, "  "))
				t.row(cells...)
			}
			return b.keepProfile(nodes[0], &trial{label: setUp.label, work: workload{title: "withdrawals"}})
		}
		var err error
		if setUp.nodes == 0 {
			err = b.telos().with(ctx, func(s *server) error { return measure([]*server{s}) })
		} else {
			err = b.withCluster(ctx, setUp.nodes, measure)
		}
		if err != nil {
			return "", err
		}
	}
	return t.String(), nil
}

// withdrawer sends withdrawals to each node in turn. Each is for another device, so that each is a change.
type withdrawer struct {
	nodes []*server
	sent  atomic.Int64
}

// during has the first node do c again and again for at least d. It returns how long c takes, and the times of the
// withdrawals that were due meanwhile.
func (w *withdrawer) during(ctx context.Context, c chore, d time.Duration) (time.Duration, *load.Histogram, error) {
	var (
		began, times = time.Now(), make([]load.Histogram, withdrawalClients)
		ended        atomic.Pointer[time.Time]
		clients      errgroup.Group
	)
	for client := range withdrawalClients {
		clients.Go(func() error {
			for i := client; ; i += withdrawalClients {
				due := began.Add(time.Duration(i) * time.Second / withdrawalRate)
				time.Sleep(time.Until(due))
				if end := ended.Load(); end != nil && due.After(*end) {
					return nil
				}
				if err := w.withdraw(ctx); err != nil {
					return err
				}
				times[client].Add(time.Since(due))
			}
		})
	}
	took, err := w.nodes[0].doFor(ctx, c, d)
	ended.Store(new(time.Now()))
	err = errors.Join(err, clients.Wait())
	all := new(load.Histogram)
	for i := range times {
		all.Merge(&times[i])
	}
	return took, all, err
}

func (w *withdrawer) withdraw(ctx context.Context) error {
	device := int(w.sent.Add(1))
	return w.nodes[device%len(w.nodes)].api().Post(ctx, "/v1/withdrawals",
		map[string]any{"filter": rawFilter(device), "purposes": []string{"research"}})
}

// doFor repeats c until d has passed, and returns its mean time.
func (s *server) doFor(ctx context.Context, c chore, d time.Duration) (time.Duration, error) {
	began := time.Now()
	for count := time.Duration(1); ; count++ {
		response, err := s.api().Open(ctx, c.request())
		if err != nil {
			return 0, err
		}
		_, err = io.Copy(io.Discard, response.Body)
		response.Body.Close()
		if elapsed := time.Since(began); err != nil || elapsed >= d {
			return elapsed / count, err
		}
	}
}
