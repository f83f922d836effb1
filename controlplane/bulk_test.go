package controlplane_test

import (
	"encoding/binary"
	"fmt"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

const importRoute = "POST /v1/reservations/import"

func (s *site) reservationsUndated() string {
	return regexp.MustCompile(`"revision":\d+`).ReplaceAllString(s.get("/v1/reservations").text, "")
}

func TestFilesReadAlikeHoweverTheyWereSaved(t *testing.T) {
	const clean = "filter,allow,prohibit,expires_at,note\n" +
		"car/+/#,\"operational,marketing\",marketing/analytics,2999-01-02T00:00:00Z,für Jörg\nb,,,,\n"
	notepad := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(clean)) {
		notepad = binary.LittleEndian.AppendUint16(notepad, unit)
	}
	s := start(t, controlplane.Config{})
	s.do(importRoute, clean).is("imported", "2", "revision", "2")
	want := s.reservationsUndated()
	for _, file := range []string{
		string(notepad),
		"\uFEFFConsent 2030;;;;\r\n;;;;\r\nNote;Filter;Allow;Prohibit;Expires At\r\nfür Jörg;car/+/#;\"Operational; " +
			"Marketing\";marketing/analytics;2999-01-02 00:00\r\n;b;;;\r\n;;;;\r\n",
		`[{"filter":"b"},{"filter":"b"},{"filter":"car/+/#","allow":["operational","marketing"],"prohibit":["marketing/analytics"],"expires_at":"2999-01-02T01:00:00+01:00","note":"für Jörg"}]`,
	} {
		other := start(t, controlplane.Config{})
		other.do(importRoute, file)
		equal(t, file, other.reservationsUndated(), want)
	}
}

func TestAnExportImportsAsItWas(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.do(importRoute,
		`[{"filter":"+/a","allow":["a;b","-c"],"prohibit":["[d"],"note":"=1+1","expires_at":"2999-01-01T00:00:00.000001Z"},
		{"filter":" spaced ","note":"two\r\nlines"},{"filter":"\"quoted\"","note":"'@x"},{"filter":"filter"},{"filter":"a;b,c\td","allow":["*"]}]`)
	for _, format := range []string{"csv", "json"} {
		other := start(t, controlplane.Config{})
		other.do(importRoute, s.get("/v1/reservations/export?format="+format).text)
		equal(t, format, other.reservationsUndated(), s.reservationsUndated())
	}
	if file := s.do("GET /v1/reservations/export", "", "Accept", "text/csv").text; !strings.Contains(file, "\n'+/a,") ||
		!strings.Contains(file, ",'=1+1") {
		t.Errorf("a spreadsheet would run cells of %s", file)
	}
}

func TestAnImportIsAllOrNothingAndNamesItsRows(t *testing.T) {
	s := start(t, controlplane.Config{Settings: map[string]string{"declared_only": "true"}})
	s.expect(400, importRoute,
		"filter,allow,expires_at\ngood,,\n\nbad/#/x,,\ngood,research,\nlate,,01/02/2030\n,research,\n").
		is("errors.*.row", "[4 5 6 7]", "errors.*.field", "[filter filter expires_at filter]").says("detail", "row 4",
		"row 2 has other terms")
	s.expect(400, importRoute, "filter,allow\ngood,research\nbad,reserch\n").is("errors.*.row", "[3]").says("detail",
		"--declared-only")
	s.expect(400, importRoute, "filter,allow\na,research,marketing\n").says("detail", "row 2")
	s.expect(400, importRoute, "filter,prohibits\na,marketing\n").says("detail", "prohibits")
	s.expect(400, importRoute, `{"items":[{"filter":"a"},{"filter":"b","prohibits":[]},7]}`).is("errors.*.row", "[2 3]",
		"errors.0.field", "prohibits")
	s.expect(400, importRoute, "[\n{\"filter\":\"a\"}\n{}]").says("detail", "line 3")
	s.expect(400, importRoute, `{"items":[],"next":"abc"}`).says("detail", "one page")
	s.expect(400, importRoute, "")
	equal(t, "revision", s.Snapshot().Revision(), 1)
}

func fleet(count int) string {
	var file strings.Builder
	file.WriteString("filter,allow,prohibit\n")
	for i := range count {
		fmt.Fprintf(&file, "country%d/area%d/vehicle%d/location/#,\"operational,marketing\",marketing/individualized\n",
			i%10, i%1000, i)
	}
	return file.String()
}

func TestALargeImportIsOneRevision(t *testing.T) {
	onBoth(t, func(t *testing.T, config controlplane.Config) {
		s := start(t, config)
		s.do(importRoute, fleet(17_001)).is("revision", "2", "imported", "17001")
		s.submit(anonymous, reserve("one/more"))
		s = s.restart()
		equal(t, "reservations", s.Snapshot().Counts().Reservations, 17_002)
		s.do("POST /v1/explain", `{"topic":"country0/area0/vehicle17000/location","purpose":"marketing","revision":2}`).
			is("reason", "allowed", "revision", "2")
	})
}

func benchmarkOnBoth(b *testing.B, run func(*testing.B, controlplane.Config)) {
	b.Run("sqlite", func(b *testing.B) { run(b, controlplane.Config{}) })
	b.Run("postgres", func(b *testing.B) { run(b, controlplane.Config{DatabaseURL: testenv.PostgresURL(b)}) })
}

func BenchmarkImport(b *testing.B) {
	for _, count := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			benchmarkOnBoth(b, func(b *testing.B, config controlplane.Config) {
				s, file := start(b, config), fleet(count)
				for b.Loop() {
					s.do(importRoute, file)
				}
				must(b, s.Close())
				started := time.Now()
				equal(b, "reservations", s.restart().Snapshot().Counts().Reservations, count)
				b.ReportMetric(time.Since(started).Seconds(), "s/start")
			})
		})
	}
}

func BenchmarkReserve(b *testing.B) {
	for _, perCore := range []int{0, 32} {
		b.Run(map[int]string{0: "alone", 32: "together"}[perCore], func(b *testing.B) {
			benchmarkOnBoth(b, func(b *testing.B, config controlplane.Config) {
				s := start(b, config)
				var count atomic.Int64
				one := func() {
					s.submit(anonymous, reserve(policies.Filter(fmt.Sprint("cars/", count.Add(1), "/#")), "marketing"))
				}
				b.ResetTimer()
				if perCore == 0 {
					for range b.N {
						one()
					}
					return
				}
				b.SetParallelism(perCore)
				b.RunParallel(func(pb *testing.PB) {
					for pb.Next() {
						one()
					}
				})
			})
		})
	}
}
