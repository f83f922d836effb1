package controlplane_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane"
)

func TestOrdinaryFilesImportAndSayWhatWasAssumed(t *testing.T) {
	const (
		first = `{"filter":"cars/7/#","allow":["operational","marketing"],"prohibit":["marketing/analytics"],` +
			`"expires_at":"2999-02-01T00:00:00Z","note":"für Jörg"}`
		second = `{"filter":"cars/8/#","expires_at":"2999-12-31T00:00:00Z"}`
		german = "Filter;Allow;Prohibit;Expires at;Note;Bearbeiter\r\n" +
			"cars/7/#;operational,marketing;marketing/analytics;01.02.2999;f\xfcr " +
			"J\xf6rg;M\xfcller\r\ncars/8/#;;;31.12.2999;;\r\n"
	)
	workbook, err := os.ReadFile("testdata/consent.xlsx")
	must(t, err)
	clean := start(t, controlplane.Config{})
	clean.do(importRoute, "["+first+","+second+"]").is("warnings", "[]")
	for _, c := range []struct {
		query, file string
		warnings    []string
	}{
		{"", german, []string{"Windows-1252 was assumed", "für", "day, month, year", "columns left out: bearbeiter"}},
		{"", strings.NewReplacer("01.02.", "2/1/", "31.12.", "12/31/").Replace(german), []string{"month, day, year"}},
		{"?encoding=latin1&date_order=dmy", strings.Replace(german, ";Bearbeiter", ";Revision", 1), nil},
		{"", string(workbook), nil},
		{"", first + "\n" + second + "\n", nil},
		{"", "// ours\n{\"items\": [" + first + `, {"Filter":"cars/8/#","expiresAt":"2999-12-31","owner":{"id":7},},]}`,
			[]string{"left out: owner"}},
	} {
		s := start(t, controlplane.Config{})
		answer := s.do(importRoute+c.query, c.file).says("warnings", c.warnings...)
		if c.warnings == nil {
			answer.is("warnings", "[]")
		}
		equal(t, fmt.Sprintf("%.200q", c.file), s.reservationsUndated(), clean.reservationsUndated())
	}
}

func TestWhatCouldBeMisreadIsRefused(t *testing.T) {
	s := start(t, controlplane.Config{})
	for column, meant := range map[string]string{
		"prohibted": "prohibit", "Prohibited purposes": "prohibit", "deny": "prohibit", "allowed": "allow",
		"alolw":  "allow",
		"expiry": "expires_at", "Valid until": "expires_at", "Gültig bis": "expires_at", "notes": "note",
	} {
		s.expect(400, importRoute, "filter,"+column+"\na,marketing\n").says("detail", `if it means "`+meant+`"`)
		s.expect(400, importRoute, `{"filter":"a","`+column+`":"marketing"}`).says("detail", `if it means "`+meant+`"`)
	}
	for file, want := range map[string]string{
		"filter,expires_at\na,01/02/2999\n":                              "could be 1 February 2999 or 2 January 2999",
		"filter,expires_at\na,01/02/2999\na,2999-02-01\nb,12/31/2999":    "row 2 has other terms",
		"filter,prohibit\na,#N/A\n":                                      "row 2, prohibit: the cell holds #N/A",
		"filter\n\xe4\xee\xec/#\n":                                       "--encoding",
		`{"filter":"a","prohibit":["marketing"],"Prohibit":[]}`:          "given twice",
		`{"items":[{"filter":"a"}],"prohibit":["marketing"]}`:            "beside the items",
		`[{"filter":"a"},{"filter":"b"}`:                                 "cut short",
		"filter,allow\na,\"" + strings.Repeat("x,", 1<<20) + "\"\nb,y\n": "longer than the limit",
	} {
		s.expect(400, importRoute, file).says("detail", want)
	}
	equal(t, "revision", s.Snapshot().Revision(), 1)
}

// The answer comes while the file is still being sent, and a client that sends on to the end is not cut off.
func TestAFilePastALimitIsRefusedBeforeItsEnd(t *testing.T) {
	s := start(t, controlplane.Config{})
	for route, begin := range map[string]string{
		"/v1/reservations/import": "filter,allow\n", "/v1/reservations/import?dry_run": `[{"note":"`,
		"/v1/principals/import": "",
	} {
		half := strings.Repeat(",", 8<<20)
		conn, err := net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))
		must(t, err)
		defer conn.Close()
		must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
		_, err = fmt.Fprintf(conn,
			"POST %s HTTP/1.1\r\nHost: telos\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s%s",
			route, s.token, len(begin)+2*len(half), begin, half)
		must(t, err)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		defer response.Body.Close()
		answer, err := io.ReadAll(response.Body)
		if response.StatusCode != http.StatusBadRequest || !strings.Contains(string(answer), "than the limit of") {
			t.Errorf("%s: got %s %s, %v", route, response.Status, answer, err)
		}
		_, err = io.WriteString(conn, half)
		must(t, err)
	}
}

func TestAFileThatWouldExhaustMemoryIsRefused(t *testing.T) {
	s := start(t, controlplane.Config{})
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(200 << 20))
	s.expect(400, importRoute, fleet(100_000)).says("detail", "more memory than the server has left")
	s.do(importRoute, fleet(100)).is("imported", "100", "revision", "2")
}

func TestABodyOfCountlessValuesIsRefused(t *testing.T) {
	s := start(t, controlplane.Config{})
	s.expect(400, "PUT /v1/reservations", `{"filter":"a","allow":[`+strings.Repeat(`"a",`, 100_000)+`"a"]}`).
		says("detail", "limit of 100000 values")
	s.setPolicy(`# " ` + strings.Repeat(",", 100_001))
}
