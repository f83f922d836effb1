package pages

import (
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// routes are the pages that need a session. A form that is refused is shown again on the page named beside it.
func routes() map[string]handler {
	return map[string]handler{
		"GET /{$}":     overviewPage,
		"POST /logout": logout,

		"GET /purposes":                  purposesPage,
		"GET /purposes/policy":           policyPage,
		"POST /purposes/policy":          submit(setPolicy, policyPage),
		"GET /purposes/history":          policyHistoryPage,
		"GET /purposes/history/revision": pastPolicyPage,
		"POST /purposes/history":         submit(rollBack, nil),

		"GET /reservations":                   reservationsPage,
		"GET /reservations/export":            exportReservations,
		"GET /reservations/filter":            filterPage,
		"GET /reservations/edit":              reservePage,
		"POST /reservations/edit":             submit(reserve, reservePage),
		"POST /reservations/remove":           submit(unreserve, nil),
		"GET /reservations/withdrawals":       withdrawalsPage,
		"GET /reservations/withdrawals/new":   withdrawPage,
		"POST /reservations/withdrawals/new":  submit(withdraw, withdrawPage),
		"POST /reservations/withdrawals/lift": submit(lift, nil),
		"GET /reservations/unreserved":        unreservedPage,

		"GET /clients":                          clientsPage,
		"GET /clients/presubscriptions":         presubscriptionsPage,
		"POST /clients/presubscriptions":        submit(presubscribe, presubscriptionsPage),
		"POST /clients/presubscriptions/remove": submit(unpresubscribe, nil),

		"GET /access":                principalsPage,
		"GET /access/principal":      principalPage,
		"POST /access/principal":     submit(putPrincipal, principalPage),
		"POST /access/remove":        submit(deletePrincipal, nil),
		"GET /access/roles":          rolesPage,
		"GET /access/tokens":         tokensPage,
		"POST /access/tokens":        submit(createToken, tokensPage),
		"POST /access/tokens/revoke": submit(revokeToken, nil),

		"GET /explain": explainPage,

		"GET /audit":                      decisionsPage,
		"GET /audit/export":               exportDecisions,
		"GET /audit/changes":              changesPage,
		"GET /audit/reports":              reportsPage,
		"GET /audit/erasures":             erasuresPage,
		"POST /audit/erasures":            erase,
		"GET /audit/erasures/one":         erasurePage,
		"POST /audit/erasures/one":        confirmErasure,
		"GET /audit/integrity":            integrityPage,
		"POST /audit/integrity":           integrityPage,
		"GET /audit/integrity/checkpoint": exportCheckpoint,
	}
}

// place is an entry of the menu or a tab. Hiding one is a courtesy: it is the API that refuses.
type place struct {
	Name, Path string
	Current    bool
	Tabs       []place
	open       func(restapi.Caller) bool // nil if it is open to all who see its parent
}

var menu = []place{
	{Name: "Overview", Path: "/", open: restapi.Caller.MayAudit},
	{Name: "Purposes", Path: "/purposes", Tabs: []place{
		{Name: "Tree", Path: "/purposes"},
		{Name: "Policy", Path: "/purposes/policy", open: restapi.Caller.MayAudit},
		{Name: "History", Path: "/purposes/history", open: restapi.Caller.MayAudit},
	}},
	{Name: "Reservations", Path: "/reservations", Tabs: []place{
		{Name: "Reservations", Path: "/reservations"},
		{Name: "Withdrawals", Path: "/reservations/withdrawals"},
		{Name: "Unreserved traffic", Path: "/reservations/unreserved", open: restapi.Caller.MayAudit},
	}},
	{Name: "Clients", Path: "/clients", open: restapi.Caller.MayAudit, Tabs: []place{
		{Name: "Sessions", Path: "/clients"},
		{Name: "Presubscriptions", Path: "/clients/presubscriptions"},
	}},
	{Name: "Access", Path: "/access", open: restapi.Caller.MayAudit, Tabs: []place{
		{Name: "Principals", Path: "/access"},
		{Name: "Roles", Path: "/access/roles"},
		{Name: "Tokens", Path: "/access/tokens", open: restapi.Caller.IsAdmin},
	}},
	{Name: "Explain", Path: "/explain", open: restapi.Caller.MayAudit},
	{Name: "Audit", Path: "/audit", open: restapi.Caller.MayAudit, Tabs: []place{
		{Name: "Decisions", Path: "/audit"},
		{Name: "Changes", Path: "/audit/changes"},
		{Name: "Reports", Path: "/audit/reports"},
		{Name: "Erasures", Path: "/audit/erasures"},
		{Name: "Integrity", Path: "/audit/integrity"},
	}},
}

// Menu returns the sections that the user may open.
func (v *visit) Menu() []place { return v.offer(menu) }

// Tabs returns those of the current section.
func (v *visit) Tabs() []place {
	for _, section := range v.Menu() {
		if section.Current {
			return v.offer(section.Tabs)
		}
	}
	return nil
}

// offer marks as current the last of places that the request's path is in.
func (v *visit) offer(places []place) []place {
	places = slices.DeleteFunc(slices.Clone(places), func(p place) bool { return p.open != nil && !p.open(v.User) })
	for i, p := range slices.Backward(places) {
		if path := v.r.URL.Path; path == Root+p.Path || strings.HasPrefix(path, Root+p.Path+"/") {
			places[i].Current = true
			break
		}
	}
	return places
}
