//go:build unix

package cluster

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func TestNodeThatMissedAnImportDeliversNothingThatItForbids(t *testing.T) {
	s := prepare(t)
	proxy := s.proxyPostgres(s.c)
	s.start()
	s.a.insist(t, http.MethodPut, "/v1/reservations", `{"filter": "cars/7/#", "allow": ["marketing", "research"]}`)
	s.c.awaitReady(t, true)
	ads, lab, car := s.c.client(t), s.c.client(t), s.c.client(t)
	ads.Subscribe("!AP/cars/7/x{marketing}", 1)
	lab.Subscribe("!AP/cars/7/x{research}", 1)
	var file strings.Builder
	file.WriteString("filter,allow\n")
	for car := range 600 {
		fmt.Fprintf(&file, "cars/%d/#,research\n", car)
	}

	proxy.Cut()
	s.a.insist(t, http.MethodPost, "/v1/reservations/import", file.String())
	equal(t, "/readyz", s.c.Call(http.MethodGet, "/readyz", nil).Status, http.StatusServiceUnavailable)
	proxy.Heal()
	s.c.awaitReady(t, true)
	car.Publish("cars/7/x", "after", 1)
	lab.Expect("after")
	ads.ExpectNothing()
	equal(t, "its reservations", s.c.Metric("telos_reservations"), 600)
}
