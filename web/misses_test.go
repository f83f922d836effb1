package web_test

import (
	"testing"
	"time"
)

func TestTheConsoleSaysWhatAFormNarrowlyMisses(t *testing.T) {
	const meant = `did you mean "cars/other/#"?`
	s := fleet(t, "car7")
	b := signedIn(t, s, s.Token)

	b.open("/reservations/withdrawals/new?filter=cars/other")
	b.tick("Withdraw marketing")
	b.fill("note", "Letter of 3 May")
	b.press("Withdraw consent")
	b.sees(meant, "Note Letter of 3 May")
	for _, page := range []string{"/reservations/withdrawals", "/audit/changes"} {
		b.open(page)
		b.sees("Letter of 3 May")
	}
	b.open("/audit?topic=cars/other")
	b.sees(meant)
	b.open("/explain?topic=cars/Car7/location&purpose=marketing")
	b.sees(`did you mean "cars/car7/location"?`)
	b.open("/audit/erasures")
	b.fill("filter", "cars/other")
	b.press("Review the erasure")
	b.sees(meant)

	b.open("/audit?purpose=marketing&allowed=true")
	b.sees("Delivered ads cars/other/location marketing/analytics")
	b.fill("match", "exact")
	b.press("Filter")
	b.sees("No decision matches", "leaves out decisions for purposes under it")

	b.open("/audit/reports")
	b.sees("Until the end of")
	b.fill("topic", "cars/other\ncars/car7/#\n", "until", time.Now().UTC().Format(time.DateOnly))
	b.press("Open a printable page")
	b.sees("Topics cars/other, cars/car7/#", meant, "Delivered on cars/car7/location")
}
