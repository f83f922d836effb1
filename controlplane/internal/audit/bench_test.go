package audit

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

var benchRows = flag.Int("log.rows", 100_000_000, "decisions in the log of BenchmarkLargeLog")

const benchDevices, benchRate = 1_000_000, 100_000

// fleetSecond fills decisions with second n of a million devices, which speak in an order that suits no cache. One
// service reads them all, and a small one reads one in a thousand.
func fleetSecond(decisions []policies.Decision, n int, at time.Time) {
	for i := range decisions {
		device := (n*len(decisions) + i) * 7919 % benchDevices
		d := delivery("fleet/car"+strconv.Itoa(device)+"/location", at.Add(time.Duration(i/100)*time.Millisecond))
		d.Client, d.Purpose, d.Stamp = "billing", "operational/billing", uint64(device+1)
		if device%1000 == 7 {
			d.Client, d.Purpose = "workshop", "operational/repair"
		}
		if n == 0 && i < 1000 {
			d.Client, d.Purpose = "retired", "retired"
		}
		decisions[i] = d
	}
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
	b.ReportMetric(times[len(times)/2], "median-ms")
	b.ReportMetric(times[len(times)-1], "worst-ms")
}

func onEachBenchDatabase(b *testing.B, run func(*testing.B, *fixture)) {
	b.Run("sqlite", func(b *testing.B) { run(b, newFixture(b, "")) })
	b.Run("postgres", func(b *testing.B) { run(b, newFixture(b, testenv.PostgresURL(b))) })
}

// BenchmarkLargeLog records a fleet's decisions, as the last minutes, and times what an auditor does with them.
func BenchmarkLargeLog(b *testing.B) {
	onEachBenchDatabase(b, func(b *testing.B, f *fixture) {
		seconds, began := *benchRows/benchRate, time.Now()
		decisions := make([]policies.Decision, benchRate)
		for n := range seconds {
			fleetSecond(decisions, n, began.Add(time.Duration(n-seconds)*time.Second))
			f.log(decisions...)
		}
		_, err := f.Decisions.Seal(b.Context(), time.Time{}) // the full segments only
		f.must(err)
		s, err := f.Standing(b.Context())
		f.must(err)
		fmt.Printf("%d rows in %.0f s: %.2f bytes a row in %d segments, %.2f in %d batches\n", s.Rows,
			time.Since(began).Seconds(),
			float64(s.Sealed.Bytes)/float64(s.Sealed.Rows), s.Sealed.Parts,
			float64(s.Batches.Bytes)/float64(s.Batches.Rows), s.Batches.Parts)
		benchPages(b, f)
		for _, since := range []string{"1m", "5m", "24h"} {
			b.Run("overview/"+since, func(b *testing.B) {
				timeEach(b, func() {
					summary, err := f.Summarize(b.Context(), SummaryQuery{
						Selection: Selection{Period: Period{Since: since}}, Depth: 2,
					})
					if _, failed := f.Standing(b.Context()); err != nil || failed != nil ||
						since == "24h" && summary.Delivered != s.Rows {
						b.Fatalf("%d of %d are counted: %v, %v", summary.Delivered, s.Rows, err, failed)
					}
				})
			})
		}
		b.Run("all_of_one_device", func(b *testing.B) {
			timeEach(b, func() {
				q := logged.Query{Topics: []policies.Filter{"fleet/car424242/#"}}
				f.must(f.Decisions.Scan(b.Context(), q, func(*logged.Table) bool { return true }))
			})
		})
		runtime.GC()
		var peak uint64
		began = time.Now()
		v, err := f.Verify(b.Context(), VerifyRequest{}, func(uint64) {
			var memory runtime.MemStats
			runtime.ReadMemStats(&memory)
			peak = max(peak, memory.HeapAlloc)
		})
		if err != nil || !v.OK || v.Decisions != s.Rows {
			b.Fatal(v, err)
		}
		fmt.Printf("verified %.0f rows a second, with a heap of at most %d MiB\n",
			float64(s.Rows)/time.Since(began).Seconds(), peak>>20)
	})
}

// benchPages times first pages of 100 rows, with their JSON.
func benchPages(b *testing.B, f *fixture) {
	for _, c := range []struct {
		name string
		Selection
		items int
	}{
		{"device", Selection{Topics: []policies.Filter{"fleet/car424242/#"}}, min(*benchRows/benchDevices, 100)},
		{"device/no_rows", Selection{Topics: []policies.Filter{"fleet/car42x/#"}}, 0},
		{"client", Selection{Client: "billing"}, 100},
		{"client/one_in_1000", Selection{Client: "workshop"}, 100},
		{"client/oldest_rows_only", Selection{Client: "retired"}, 100},
		{"client/no_rows", Selection{Client: "nobody"}, 0},
		{"client/sealed_rows", Selection{
			Client: "billing", Period: Period{Until: fmt.Sprint(*benchRows/benchRate/2, "s")},
		}, 0},
		{"purpose", Selection{Purpose: "operational/repair"}, 100},
		{"purpose/oldest_rows_only", Selection{Purpose: "retired"}, 100},
	} {
		b.Run("page/"+c.name, func(b *testing.B) {
			timeEach(b, func() {
				page, err := f.List(b.Context(), Listing{Selection: c.Selection})
				if err != nil || len(page.Items) < c.items || json.NewEncoder(io.Discard).Encode(page) != nil {
					b.Fatalf("%d rows, want %d: %v", len(page.Items), c.items, err)
				}
			})
		})
	}
}
