package audit

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

// fleetRow is row i of a log of 10,000 cars in 100 areas, 250 clients and 20
// purposes. The first rows alone are of a retired client, area and purpose.
func fleetRow(i int, at time.Time) policies.Decision {
	car := i * 7919 % 10_000
	d := delivery(fmt.Sprintf("fleet/area%d/car%d/location", car%100, car), at)
	d.Client, d.Purpose = fmt.Sprint("client", i%250), policies.Purpose(fmt.Sprint("purpose", i%20))
	if d.Revision = uint64(i); i < 5000 {
		d.Client, d.Purpose, d.Topic = "retired", "retired", "retired/"+d.Topic
	}
	return d
}

// timeEach reports the spread too, since a mean says little of a machine that is doing other work.
func timeEach(b *testing.B, work func()) {
	var times []float64
	for b.Loop() {
		began := time.Now()
		work()
		times = append(times, time.Since(began).Seconds()*1000)
	}
	slices.Sort(times)
	b.ReportMetric(times[0], "best-ms")
	b.ReportMetric(times[len(times)/2], "median-ms")
	b.ReportMetric(times[len(times)-1], "worst-ms")
}

// BenchmarkFiveMillionRows fills Postgres through the writer, and times first pages of 1,000 rows with their JSON.
func BenchmarkFiveMillionRows(b *testing.B) {
	const rows, part = 5_000_000, 50_000
	f, began := newFixture(b, testenv.PostgresURL(b)), time.Now()
	decisions := make([]policies.Decision, part)
	for from := 0; from < rows; from += part {
		for i := range decisions {
			decisions[i] = fleetRow(from+i, began.Add(time.Duration(from+i-rows)*time.Second))
		}
		f.log(decisions...)
	}
	took := time.Since(began)
	f.exec("ANALYZE decisions") // as autovacuum would have, in a log that grew at a real pace
	var size int
	f.must(f.raw.QueryRow("SELECT pg_total_relation_size('decisions')").Scan(&size))
	fmt.Printf("wrote %.0f rows a second, at %d bytes a row\n", rows/took.Seconds(), size/rows)
	for _, c := range []struct {
		name string
		Selection
		items int
	}{
		{"client", Selection{Client: "client7"}, 1000},
		{"client/oldest_rows_only", Selection{Client: "retired"}, 1000},
		{"client/no_rows", Selection{Client: "nobody"}, 0},
		{"purpose", Selection{Purpose: "purpose7"}, 1000},
		{"purpose/oldest_rows_only", Selection{Purpose: "retired"}, 1000},
		{"prefix/all", Selection{Topics: []policies.Filter{"fleet/#"}}, 1000},
		{"prefix/area", Selection{Topics: []policies.Filter{"fleet/area7/#"}}, 1000},
		{"prefix/car", Selection{Topics: []policies.Filter{"fleet/area7/car107/#"}}, 499},
		{"prefix/oldest_rows_only", Selection{Topics: []policies.Filter{"retired/#"}}, 1000},
	} {
		b.Run(c.name, func(b *testing.B) {
			timeEach(b, func() {
				page, err := f.List(b.Context(), Listing{Selection: c.Selection})
				if err != nil || len(page.Items) < c.items || json.NewEncoder(io.Discard).Encode(page) != nil {
					b.Fatalf("%d rows, want %d: %v", len(page.Items), c.items, err)
				}
			})
		})
	}
}

// BenchmarkWrite times one second's work under load: two collections from 250 subscribers, folded and stored.
func BenchmarkWrite(b *testing.B) {
	for _, database := range []string{"sqlite", "postgres"} {
		b.Run(database, func(b *testing.B) {
			url := ""
			if database == "postgres" {
				url = testenv.PostgresURL(b)
			}
			f, decisions := newFixture(b, url), make([]policies.Decision, 250)
			for i := range decisions {
				decisions[i] = fleetRow(5000+i, time.Now())
			}
			timeEach(b, func() {
				f.Record(decisions)
				f.log(decisions...)
			})
		})
	}
}
