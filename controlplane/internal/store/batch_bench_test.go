package store_test

import (
	"database/sql"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/telos-mqtt/telos/controlplane/internal/batch"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

// secondOfFleet returns a batch of so many deliveries, each on another of a million topics.
func secondOfFleet(rows int) []byte {
	table := &logged.Table{Shapes: []logged.Shape{{
		Node: "broker-1", Kind: policies.DecidedDelivery, Client: "billing", Purpose: "operational/billing",
		Verdict: policies.Verdict{Allowed: true, Reason: policies.ReasonAllowed},
	}}}
	start := time.Now().UnixMicro()
	for i := range rows {
		at := start + int64(i*1_000_000/rows)
		topic := "fleet/car" + strconv.Itoa(i*7919%1_000_000) + "/location"
		table.Add(logged.Row{First: at, Last: at, Count: 1, Revision: 7}, []byte(topic))
	}
	new(logged.Sorter).Sort(table)
	return batch.Encode(table)
}

// BenchmarkClusterBatches has twelve nodes append batches to one Postgres as fast as it takes them. They take turns at
// the end of the chain, so the time for one batch is what bounds a cluster's log.
func BenchmarkClusterBatches(b *testing.B) {
	const nodes = 12
	url := testenv.StartPostgres(b, "fsync=on").NewDatabase(b)
	raw, err := sql.Open("pgx", url)
	if err != nil {
		b.Fatal(err)
	}
	defer raw.Close()
	db, err := store.Open(b.Context(), b.TempDir(), url)
	if err != nil {
		b.Fatal(err)
	}
	defer db.Close()
	written := func() (bytes float64) {
		err := raw.QueryRow("SELECT pg_wal_lsn_diff(pg_current_wal_lsn(), '0/0')::float8").Scan(&bytes)
		if err != nil {
			b.Fatal(err)
		}
		return bytes
	}
	var position atomic.Uint64
	for _, rows := range []int{100, 8300, 100_000} {
		b.Run(fmt.Sprint(rows, "_decisions"), func(b *testing.B) {
			data, before := secondOfFleet(rows), written()
			var (
				writers errgroup.Group
				taken   atomic.Int64
			)
			b.ResetTimer()
			for node := range nodes {
				writers.Go(func() error {
					name := strconv.Itoa(node)
					for taken.Add(1) <= int64(b.N) {
						part, err := store.NewBatch(data, nil)
						if err != nil {
							return err
						}
						added, err := db.AppendBatch(b.Context(), name, name, position.Add(1), part)
						if !added {
							return fmt.Errorf("a batch was not added: %w", err)
						}
					}
					return nil
				})
			}
			err := writers.Wait()
			if err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(float64(b.N*rows)/b.Elapsed().Seconds(), "decisions/s")
			b.ReportMetric((written()-before)/float64(b.N), "postgres-wal-B/op")
			b.ReportMetric(float64(len(data)), "batch-B")
		})
	}
}
