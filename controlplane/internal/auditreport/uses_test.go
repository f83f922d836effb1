package auditreport

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

var formats = []Format{JSON, CSV, HTML}

// spillEarly must not be called by a parallel test.
func spillEarly(t *testing.T) {
	usual := listBytes
	listBytes = 16 << 10
	t.Cleanup(func() { listBytes = usual })
}

func car(number int) string { return fmt.Sprintf("cars/%07d", number) }

// addFleet reserves each car's topics, and logs one delivery of each.
func (f *fixture) addFleet(cars int, client func(number int) string) {
	const atOnce = 50_000
	for from := 0; from < cars; from += atOnce {
		var (
			records   []store.Record
			decisions []policies.Decision
		)
		for number := from; number < min(from+atOnce, cars); number++ {
			records = append(records, store.Record{Change: policies.Change{
				Kind: policies.Reserve, Filter: policies.Filter(car(number) + "/#"),
				Allow: []policies.Purpose{"marketing"},
			}})
		}
		f.commit(records...)
		for number := from; number < min(from+atOnce, cars); number++ {
			d := f.delivery(car(number)+"/location", "marketing")
			d.Client = client(number)
			decisions = append(decisions, d)
		}
		for some := range slices.Chunk(decisions, 1000) {
			f.Recorder.Record(some)
		}
		f.log()
	}
}

func TestAReportLargerThanItsMemoryListsEverythingOnce(t *testing.T) {
	const cars = 1200
	spillEarly(t)
	f := newFixture(t)
	f.addFleet(cars, func(number int) string { return "app-" + car(number) })
	again := f.delivery(car(0)+"/location", "research")
	again.Client, again.Detail, again.Count = "app-"+car(0), "also for marketing", 4
	f.log(again)

	var r Report
	f.read(f.access("cars/#", "cars/+/location"), &r)
	if len(r.Purposes) != 2 || len(r.Consent) != cars || !r.Complete {
		t.Fatalf("%d purposes and %d changes; complete: %v", len(r.Purposes), len(r.Consent), r.Complete)
	}
	marketing, research := r.Purposes[0], r.Purposes[1]
	if len(marketing.Topics) != cars || len(marketing.Recipients) != cars || !slices.IsSorted(marketing.Topics) {
		t.Errorf("marketing has %d topics and %d recipients", len(marketing.Topics), len(marketing.Recipients))
	}
	if marketing.Delivered != cars+4 || marketing.Recipients[0].Count != 5 || len(research.Topics) != 1 {
		t.Errorf("marketing has %+v and %+v, and research %v",
			marketing.Totals, marketing.Recipients[0], research.Topics)
	}
	for _, format := range formats {
		processing, err := Processing(t.Context(), f.Trail, Scope{})
		f.must(err)
		text := f.write(processing, format)
		for part, want := range map[string]int{"/location": cars + 1, "app-cars/": cars + 1, "/#": cars} {
			if strings.Count(text, part) != want {
				t.Errorf("%s has %q %d times, want %d", format, part, strings.Count(text, part), want)
			}
		}
	}

	f.DataDir = filepath.Join(f.DataDir, "missing")
	_, err := Access(t.Context(), f.Trail, Scope{})
	if err == nil || !strings.Contains(err.Error(), "needs room") {
		t.Errorf("a report that cannot spill gives %v", err)
	}
}

// saboteur takes the report's files away once its first bytes are written.
type saboteur struct {
	bytes.Buffer
	report Document
}

func (s *saboteur) Write(data []byte) (int, error) {
	s.report.Close()
	return s.Buffer.Write(data)
}

func TestAReportThatFailsMidwayDoesNotLookWhole(t *testing.T) {
	spillEarly(t)
	f := newFixture(t)
	f.addFleet(3000, car)
	for _, format := range formats {
		out := &saboteur{report: f.access()}
		err := Write(out, out.report, format)
		text := out.String()
		if err == nil || !strings.Contains(text, brokenOff) || json.Valid(out.Bytes()) ||
			strings.Contains(text, f.Ledger.State().Head.Hash) {
			t.Errorf("%s gives %v, and ends in %q", format, err, text[len(text)-200:])
		}
		reader, gone := io.Pipe()
		reader.Close()
		report := f.access()
		err = Write(gone, report, format)
		report.Close()
		if !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("%s to a reader that has gone gives %v", format, err)
		}
	}
}

func TestAReportSaysThatItSkippedDamagedRows(t *testing.T) {
	f := newFixture(t)
	f.change(policies.Reserve, "cars/#", "marketing")
	f.log(f.delivery("cars/7/location", "marketing"))
	f.damageLastBatch()
	var r Report
	report := f.access()
	f.read(report, &r)
	if r.Complete || report.Outcome() != Incomplete || len(r.Gaps) != 1 || r.Gaps[0].Reason != "damaged" {
		t.Errorf("the report is %s, with the gaps %v", report.Outcome(), r.Gaps)
	}
	for _, format := range formats {
		text := f.write(f.access(), format)
		if !strings.Contains(text, "This report is incomplete. Up to 1 rows are left out") {
			t.Errorf("%s does not say so:\n%s", format, text)
		}
	}
}

func TestAnErasureSaysThatDamagedRowsMayHideARecipient(t *testing.T) {
	f := newFixture(t)
	f.log(f.delivery("cars/7/location", "marketing"))
	f.damageLastBatch()
	view, err := f.Erase(t.Context(), "dpo", audit.ErasureRequest{Filter: "cars/7/#", DryRun: true})
	f.must(err)
	if !strings.Contains(strings.Join(view.Warnings, " "), "Some recipients may get no notice") {
		t.Errorf("its warnings are %q", view.Warnings)
	}
}

func TestTheHistoryOfConsentHasWhatBearsOnTheTopicsInOrder(t *testing.T) {
	f := newFixture(t)
	long := policies.Filter("cars/7/" + strings.Repeat("x", 600))
	filters := []policies.Filter{"cars/7/kwh", "cars/70/#", "+/7/#", long, "cars/8/" + long, "#", "cars/7"}
	for _, filter := range filters {
		f.change(policies.Reserve, filter, "marketing")
	}
	f.change(policies.Clear, "")
	f.change(policies.Withdraw, "cars/+/kwh", "marketing")
	var r Report
	f.read(f.access("cars/7/#"), &r)
	var got []policies.Filter
	for _, c := range r.Consent {
		got = append(got, c.Filter)
	}
	if !slices.Equal(got, []policies.Filter{"cars/7/kwh", "+/7/#", long, "#", "cars/7", "", "cars/+/kwh"}) {
		t.Errorf("the history has %.20q", got)
	}
}
