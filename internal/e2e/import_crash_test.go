package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// The first kill comes somewhere in the import, and the second while the stored state catches up with it.
func TestAnImportIsAllOrNothingAcrossAKill(t *testing.T) {
	t.Parallel()
	const cars = 20_000
	var file strings.Builder
	file.WriteString("filter,allow\n")
	for car := range cars {
		fmt.Fprintf(&file, "cars/%d/#,research\n", car)
	}
	harness.OnEachDatabase(t, func(t *testing.T, flags ...string) {
		s := harness.Start(t, flags...)
		importFile := func(server string) error {
			api := restclient.Client{Server: server, Token: s.Token, HTTP: http.DefaultClient}
			return api.Do(t.Context(), restclient.Request{
				Method: http.MethodPost, Path: "/v1/reservations/import", Body: strings.NewReader(file.String()),
			}, nil)
		}
		answer := make(chan error, 1)
		go func(server string) { answer <- importFile(server) }(s.HTTP)
		const withdrawn = 20
		for car := range withdrawn {
			s.Withdraw(fmt.Sprintf("cars/%d/#", car), "research")
		}
		s.Kill()
		acknowledged := <-answer == nil
		s.Start()
		if got := s.Metric("telos_reservations"); got != cars && (got != 0 || acknowledged) {
			t.Fatalf("%v reservations are in force; the import was acknowledged: %t", got, acknowledged)
		}

		if err := importFile(s.HTTP); err != nil {
			t.Fatal(err)
		}
		s.Unreserve("cars/9999/#") // the last in the order of filters
		s.Crash()
		equal(t, "the reservations", s.Metric("telos_reservations"), cars-1)
		for car, want := range map[int]string{withdrawn - 1: "prohibited", withdrawn: "allowed", 9999: "unreserved"} {
			equal(t, fmt.Sprint("car ", car), s.Explain(fmt.Sprintf("cars/%d/x", car), "research").Reason, want)
		}
	})
}
