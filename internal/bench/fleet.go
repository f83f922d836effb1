package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/load"
)

const (
	defaultFleets = "300000@40000,1000000@100000"
	// fleetLength is how many times longer than other runs a fleet's are, so that a backlog has time to show.
	fleetLength = 4
)

// fleetPlaces are the groups of rows that -fleet-on chooses from.
var fleetPlaces = []string{"sqlite", "postgres", "no-audit", "peers"}

// fleetRow is one broker under a fleet.
type fleetRow struct {
	trial
	seed      *seed     // nil for a peer
	audit     bool      // Telos keeps its decision log
	unaudited *fleetRow // the same Telos without it, if that is measured
	runs      []fleetSample
}

// fleetSample is what one run adds to a sample.
type fleetSample struct {
	load.FleetResult
	log         *load.LogResult
	databaseCPU time.Duration
	disk        float64 // growth in bytes
}

func parseFleets(list string) (fleets []load.Fleet, err error) {
	for item := range strings.SplitSeq(list, ",") {
		f := load.Fleet{Prefix: root, Payload: 100, Duration: time.Second}
		if _, err := fmt.Sscanf(item+"\n", "%d@%d\n", &f.Devices, &f.Rate); err != nil {
			return nil, fmt.Errorf("write the fleet %q as DEVICES@RATE, such as 300000@40000; a rate of 0 is flat out",
				item)
		}
		if err := f.Check(); err != nil {
			return nil, err
		}
		fleets = append(fleets, f)
	}
	return fleets, nil
}

func (b *bench) fleet(ctx context.Context) (string, error) {
	fleets, err := parseFleets(b.fleets)
	if err != nil {
		return "", err
	}
	places := strings.Split(b.fleetOn, ",")
	for _, place := range places {
		if !slices.Contains(fleetPlaces, place) {
			return "", fmt.Errorf("a fleet runs on %s, not on %q", strings.Join(fleetPlaces, ", "), place)
		}
	}
	var tables []string
	for _, f := range fleets {
		f.Devices, f.Duration, f.Warmup = b.count(f.Devices), fleetLength*b.duration(), min(b.duration(), 3*time.Second)
		table, err := b.oneFleet(ctx, f, places)
		if err != nil {
			return "", err
		}
		tables = append(tables, table)
	}
	return strings.Join(tables, "\n") + b.baselineNote(), nil
}

func (b *bench) oneFleet(ctx context.Context, f load.Fleet, places []string) (string, error) {
	var s site
	defer s.close()
	rows, err := b.fleetRows(ctx, &s, f, places)
	if err != nil {
		return "", err
	}
	title := whole(float64(f.Devices)) + " devices, flat out"
	if f.Rate > 0 {
		title = whole(float64(f.Devices)) + " devices at " + whole(float64(f.Rate)) + " a second"
	}
	err = b.interleave(len(rows), func(i int) error {
		row := rows[i]
		row.work.title = title
		if row.seed == nil {
			return row.broker.with(ctx, func(s *server) error { return b.runFleet(ctx, s, row, f, nil) })
		}
		return row.seed.withCopy(ctx, row.audit, func(s *server, data *dataset) error {
			return b.runFleet(ctx, s, row, f, data)
		})
	})
	if err != nil {
		return "", err
	}
	t := newTable(1, title, "Taken a second", "Delivered", "p99 ms", "Broker CPU µs", "÷ without audit",
		"Postgres CPU µs", "Load CPU µs", "Recorded", "Backlog", "Disk, bytes", "Faults")
	for _, row := range rows {
		t.row(row.cells()...)
	}
	return t.String(), nil
}

func (b *bench) fleetRows(ctx context.Context, s *site, f load.Fleet, places []string) (rows []*fleetRow, err error) {
	builds := []struct{ name, binary string }{{"Telos", b.binary}, {"Baseline", b.baseline}}
	for _, database := range []string{"SQLite", "Postgres"} {
		for _, build := range builds {
			if build.binary == "" || !slices.Contains(places, strings.ToLower(database)) {
				continue
			}
			label := build.name + ", " + database
			log.Printf("%s: importing %d reservations", label, f.Devices)
			seed, err := b.newSeed(ctx, s, build.binary, database == "Postgres", f)
			if err != nil {
				return nil, err
			}
			audited := &fleetRow{trial: trial{label: label}, seed: seed, audit: true}
			rows = append(rows, audited)
			if slices.Contains(places, "no-audit") {
				audited.unaudited = &fleetRow{trial: trial{label: label + ", no audit"}, seed: seed}
				rows = append(rows, audited.unaudited)
			}
		}
	}
	if slices.Contains(places, "peers") {
		for _, peer := range peerBrokers {
			rows = append(rows, &fleetRow{trial: trial{label: peer.name, broker: peer}})
		}
	}
	if rows == nil {
		return nil, errors.New("a fleet needs sqlite, postgres or peers to run on")
	}
	return rows, nil
}

// runFleet adds one run to row. A peer has no data.
func (b *bench) runFleet(ctx context.Context, s *server, row *fleetRow, f load.Fleet, data *dataset) (err error) {
	var (
		got      sample
		run      fleetSample
		failures []error
	)
	f.Target, f.Purposes = s.target(), s.isTelos
	f.Mark = func() {
		broker, err1 := s.use()
		self, err2 := readUse(os.Getpid())
		// The first mark leaves the readings, and the second the differences.
		got.brokerCPU, got.loadCPU = broker.cpu-got.brokerCPU, self.cpu-got.loadCPU
		if data != nil && data.postmaster != 0 {
			run.databaseCPU = familyCPU(data.postmaster) - run.databaseCPU
		}
		failures = append(failures, err1, err2)
	}
	if s.isTelos {
		run.FleetResult, run.log, err = load.RunLogged(ctx, f, s.api())
	} else {
		run.FleetResult, err = load.RunFleet(ctx, f)
	}
	if err := errors.Join(append(failures, err)...); err != nil {
		return err
	}
	if run.Deliveries == 0 {
		return errors.New("nothing was delivered in the measured period")
	}
	if run.log != nil {
		s.stop(syscall.SIGTERM)
		run.disk, err = data.growth(ctx)
		if err != nil {
			return err
		}
		log.Printf("     %+v of %d received", *run.log, run.Received)
		if missing := run.log.Unrecorded(run.Received); missing > 0 && row.seed.binary == b.binary {
			b.faults = append(b.faults, fmt.Errorf("%s, %s: %d deliveries unrecorded", row.label, row.work.title,
				missing))
		}
	}
	got.Result, row.runs = run.Result, append(row.runs, run)
	b.record(&row.trial, got, s.isTelos)
	return b.keepProfile(s, &row.trial)
}

func (r *fleetRow) median(figure func(fleetSample) float64) float64 {
	var values []float64
	for _, run := range r.runs {
		values = append(values, figure(run))
	}
	return median(values)
}

func (r *fleetRow) cells() []string {
	var ratio, database, recorded, backlog, disk string
	if r.unaudited != nil {
		ratio = times(r.cpu() / r.unaudited.cpu())
	}
	if r.seed != nil && r.seed.postmaster != 0 {
		database = short(r.median(func(s fleetSample) float64 {
			return 1000 * millis(s.databaseCPU) / float64(s.Deliveries)
		}))
	}
	if r.audit {
		recorded, backlog = r.recorded(), string(r.worstBacklog())
		disk = short(r.median(func(s fleetSample) float64 {
			return s.disk / float64(s.Received-s.log.Unrecorded(s.Received))
		}))
	}
	return []string{
		r.label, whole(r.median(fleetSample.TakenRate)), whole(r.rate()), short(r.latency(0.99)), short(r.cpu()), ratio,
		database, short(r.loadCPU()), recorded, backlog, disk, whole(float64(r.faults())),
	}
}

// recorded gives the share of all runs' deliveries that the log holds. It rounds down, so that only all is "all".
func (r *fleetRow) recorded() string {
	var received, missing uint64
	var caveat string
	for _, run := range r.runs {
		received, missing = received+run.Received, missing+run.log.Unrecorded(run.Received)
		if run.log.Truncated {
			caveat = ", by its own word (count truncated)"
		}
	}
	if missing == 0 {
		return "all" + caveat
	}
	return percent(float64(1000*(received-min(missing, received))/received)/1000) + caveat
}

func (r *fleetRow) worstBacklog() load.Trend {
	for _, trend := range []load.Trend{load.Overflowed, load.Growing, load.Unknown} {
		if slices.ContainsFunc(r.runs, func(s fleetSample) bool { return s.log.Backlog == trend }) {
			return trend
		}
	}
	return load.Steady
}
