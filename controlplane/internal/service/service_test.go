package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

var (
	admin  = Write{Caller: identity.Caller{Name: identity.AdminName, Scope: identity.ScopeAdmin}}
	device = policies.Sender{Client: "car", Identity: policies.Identity{Local: true}}
)

// noTraffic is the decision log of a broker that has delivered nothing.
type noTraffic struct{}

func (noTraffic) Scan(context.Context, logged.Query, func(*logged.Decision) bool) error { return nil }

// newService returns a Service on a real SQLite file, with the starter policy as revision 1.
func newService(t *testing.T) *Service {
	t.Parallel()
	log := slog.New(slog.DiscardHandler)
	db, err := store.Open(t.Context(), t.TempDir(), "")
	must(t, err)
	t.Cleanup(func() { db.Close() })
	book, err := ledger.Open(t.Context(), db, nil, policies.Options{}, log, prometheus.NewRegistry())
	must(t, err)
	t.Cleanup(func() { book.Close() })
	adviser := meant.NewAdviser(noTraffic{}, func() []policies.Sighting { return nil })
	s := &Service{Ledger: book, Log: log, Adviser: adviser}
	must(t, s.Start(t.Context(), "", nil))
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// kindOf returns "" for no error, and the text of an error that is no refusal.
func kindOf(err error) policies.RefusalKind {
	refusal, ok := errors.AsType[*policies.Refusal](err)
	switch {
	case ok:
		return refusal.Kind
	case err != nil:
		return policies.RefusalKind(err.Error())
	}
	return ""
}

func reserveOverREST(t *testing.T, s *Service, r NewReservation) {
	t.Helper()
	_, err := s.Reserve(t.Context(), admin, r)
	must(t, err)
}

func TestIfMatchHoldsOnlyIfTheObjectHasNotChangedSince(t *testing.T) {
	s := newService(t)
	for _, filter := range []string{"a", "b", "c"} { // revisions 2, 3 and 4
		reserveOverREST(t, s, NewReservation{Filter: filter})
	}
	for _, c := range []struct {
		filter string
		given  Precondition
		want   policies.RefusalKind
	}{
		{"b", Precondition{Revisions: []uint64{2}}, policies.Conflict},
		{"b", Precondition{Revisions: []uint64{3}}, ""},
		{"b", Precondition{Revisions: []uint64{2, 4}}, ""},
		{"b", Precondition{Revisions: []uint64{5}}, policies.Conflict},
		{"b", Precondition{Any: true}, ""},
		{"b", Precondition{}, policies.Conflict},
		{"new", Precondition{Any: true}, policies.Conflict},
		{"new", Precondition{Revisions: []uint64{3}}, policies.Conflict},
		{"new", Precondition{Revisions: []uint64{4}}, ""},
	} {
		w := Write{Caller: admin.Caller, IfMatch: &c.given, DryRun: true}
		_, err := s.Reserve(t.Context(), w, NewReservation{Filter: c.filter})
		if kindOf(err) != c.want {
			t.Errorf("%s with %+v: got %v, want %q", c.filter, c.given, err, c.want)
		}
	}
}

func TestACommandCannotGetRoundAnExpiry(t *testing.T) {
	s := newService(t)
	soon, later := time.Date(2090, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2095, 1, 1, 0, 0, 0, 0, time.UTC)
	reserveOverREST(t, s, NewReservation{Filter: "cars/#", Allow: []string{"maps"}, ExpiresAt: &soon})
	reserveOverREST(t, s, NewReservation{Filter: "cars/own", Allow: []string{"ads"}, ExpiresAt: &later})
	for _, c := range []struct {
		filter  policies.Filter
		allow   policies.Purpose
		expires time.Time
		refusal policies.RefusalKind
	}{
		{filter: "cars/7", allow: "maps", expires: soon},
		{filter: "cars/8", allow: "maps/traffic", expires: soon},
		{filter: "cars/9", allow: "billing"},
		{filter: "cars/own", allow: "maps", expires: later},
		{filter: "+/7", allow: "maps", refusal: policies.Forbidden},
		{filter: "vans/7", allow: "maps"},
	} {
		command := policies.Change{Kind: policies.Reserve, Filter: c.filter, Allow: []policies.Purpose{c.allow}}
		_, err := s.Submit(t.Context(), device, command)
		r, _ := s.Ledger.State().Reservation(c.filter)
		if kindOf(err) != c.refusal || !r.ExpiresAt.Equal(c.expires) {
			t.Errorf("%s for %s: got %v and the expiry %s", c.filter, c.allow, err, r.ExpiresAt)
		}
	}
	_, err := s.Submit(t.Context(), device, policies.Change{Kind: policies.Unreserve, Filter: "cars/#"})
	if kindOf(err) != policies.Forbidden {
		t.Errorf("removing a reservation with an expiry: got %v", err)
	}
}

func TestARepeatedCommandCostsNoRevision(t *testing.T) {
	s := newService(t)
	ads, both := []policies.Purpose{"ads"}, []policies.Purpose{"ads", "maps"}
	for i, c := range []policies.Change{
		{Kind: policies.Reserve, Allow: ads}, {Kind: policies.Reserve, Allow: both}, {Kind: policies.Unreserve},
		{Kind: policies.Withdraw, Purposes: ads}, {Kind: policies.Withdraw, Purposes: both},
	} {
		c.Filter = "cars/#"
		for range 2 {
			r, err := s.Submit(t.Context(), device, c)
			if want := uint64(i + 2); err != nil || r.Revision != want {
				t.Fatalf("%+v: got revision %d, %v; want %d", c, r.Revision, err, want)
			}
		}
	}
}

func TestAPolicyThatArrivesDuringTheChecksIsAskedToo(t *testing.T) {
	s := newService(t)
	const refuseAll = "package telos.policy\npurposes[\"ads\"] := {}\nrefuse contains \"closed\" if " +
		"input.reservation.filter"
	replaced := false
	p := proposal{records: one(policies.Change{Kind: policies.Reserve, Filter: "a"})}
	p.authorize = func(*ledger.State, policies.Change) (err error) {
		if !replaced {
			replaced = true
			_, err = s.SetPolicy(t.Context(), admin, NewPolicy{Modules: map[string]string{"policy.rego": refuseAll}})
		}
		return err
	}
	_, err := s.propose(t.Context(), store.Origin{}, "car", p, false)
	if kindOf(err) != policies.Forbidden || !strings.Contains(err.Error(), "closed") {
		t.Errorf("got %v, want the new policy's refusal", err)
	}
}

func TestATokenThatIsRevokedAfterItWasAdmittedChangesNothing(t *testing.T) {
	s := newService(t)
	created, err := s.CreateToken(t.Context(), admin, NewToken{Name: "ci", Scope: "admin"})
	must(t, err)
	caller, err := identity.NewBearers(s.Ledger, "unused").Identify(created.Token, netip.Addr{})
	must(t, err)
	_, err = s.RevokeToken(t.Context(), admin, Named{Name: "ci"})
	must(t, err)
	_, err = s.Reserve(t.Context(), Write{Caller: caller}, NewReservation{Filter: "a"})
	if kindOf(err) != policies.Unauthenticated || s.Ledger.State().Counts().Reservations != 0 {
		t.Errorf("got %v", err)
	}
}

func TestTheChangeLogCanBePagedThroughOneRevision(t *testing.T) {
	s := newService(t)
	_, err := s.ImportReservations(t.Context(), admin, ReservationFile{File: strings.NewReader("filter\na\nb\nc\nd\n")})
	must(t, err)
	for order, want := range map[string][]string{
		"oldest": {"1.0", "2.0", "|", "2.1", "2.2", "|", "2.3", "|"},
		"newest": {"2.3", "2.2", "|", "2.1", "2.0", "|", "1.0", "|"},
	} {
		var got []string
		q := ChangeQuery{Order: order, Paging: Paging{Limit: 2}}
		for more := true; more && len(got) <= len(want); more = q.Cursor != "" {
			page, err := s.Changes(t.Context(), q)
			must(t, err)
			for _, c := range page.Items {
				got = append(got, fmt.Sprintf("%d.%d", c.Revision, c.Seq))
			}
			got, q.Cursor = append(got, "|"), page.Next
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s first: got %v", order, got)
		}
	}
}
