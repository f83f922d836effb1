package meant

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

type emptyLog struct{}

func (emptyLog) Scan(context.Context, logged.Query, func(*logged.Decision) bool) error {
	return nil
}

var marketing = []policies.Purpose{"marketing"}

func fleetOf(size int) *policies.Snapshot {
	changes := make([]policies.Change, size)
	for i := range changes {
		changes[i] = policies.Change{Kind: policies.Reserve, Filter: policies.Filter(fmt.Sprintf("home/wb-%d/#",
			i)), Allow: marketing}
	}
	return policies.NewSnapshot(policies.Options{}).Apply(1, changes...)
}

func changeOn(fleet *policies.Snapshot, kind policies.ChangeKind, filter policies.Filter) Change {
	c := policies.Change{Kind: kind, Filter: filter, Allow: marketing, Purposes: marketing}
	return Change{Change: c, Before: fleet, After: fleet.Apply(2, c), Visible: func(policies.Filter) bool {
		return true
	}}
}

func newQuietAdviser() *Adviser {
	return NewAdviser(emptyLog{}, func() []policies.Sighting { return nil })
}

var fleetSlips = []policies.Filter{"home/wb-4711", "home/WB-4711/#", "Home/wb-4711/", "home/wb4711/#", "home/bw-4711/#",
	"hoem/wb-4711/#"}

func TestASlipIsFoundAmongTooManyNamesToCompare(t *testing.T) {
	fleet := fleetOf(10_000)
	for _, typed := range fleetSlips {
		warnings := newQuietAdviser().Warnings(t.Context(), changeOn(fleet, policies.Withdraw, typed))
		if len(warnings) != 1 || !strings.HasSuffix(warnings[0], `did you mean "home/wb-4711/#"?`) {
			t.Errorf("a withdrawal on %q is warned of with %q", typed, warnings)
		}
	}
}

func BenchmarkWarningsAmongAMillionReservations(b *testing.B) {
	fleet, adviser := fleetOf(1_000_000), newQuietAdviser()
	for _, kind := range []policies.ChangeKind{policies.Withdraw, policies.Reserve} {
		for _, typed := range append(fleetSlips, "home/wb-4711/#", "home/new-1/#", "home", "#", "home/+/kwh",
			"+/+/x/y") {
			c := changeOn(fleet, kind, typed)
			b.Run(string(kind)+" "+string(typed), func(b *testing.B) {
				for b.Loop() {
					adviser.Warnings(b.Context(), c)
				}
			})
		}
	}
}
