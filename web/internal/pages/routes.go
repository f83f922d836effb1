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
		"GET /access/secrets":        secretsPage,
		"POST /access/secrets":       generateSecrets,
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

// menuEntry is an entry of the menu or a tab. Hiding an entry protects nothing; it is the API that checks the token.
type menuEntry struct {
	Name, Path string
	Current    bool
	Tabs       []menuEntry
	visibleTo  func(restapi.Caller) bool // nil if all who see its parent see it too
}

var menu = []menuEntry{
	{Name: "Overview", Path: "/", visibleTo: restapi.Caller.MayAudit},
	{Name: "Purposes", Path: "/purposes", Tabs: []menuEntry{
		{Name: "Tree", Path: "/purposes"},
		{Name: "Policy", Path: "/purposes/policy", visibleTo: restapi.Caller.MayAudit},
		{Name: "History", Path: "/purposes/history", visibleTo: restapi.Caller.MayAudit},
	}},
	{Name: "Reservations", Path: "/reservations", Tabs: []menuEntry{
		{Name: "Reservations", Path: "/reservations"},
		{Name: "Withdrawals", Path: "/reservations/withdrawals"},
		{Name: "Unreserved traffic", Path: "/reservations/unreserved", visibleTo: restapi.Caller.MayAudit},
	}},
	{Name: "Clients", Path: "/clients", visibleTo: restapi.Caller.MayAudit, Tabs: []menuEntry{
		{Name: "Sessions", Path: "/clients"},
		{Name: "Presubscriptions", Path: "/clients/presubscriptions"},
	}},
	{Name: "Access", Path: "/access", visibleTo: restapi.Caller.MayAudit, Tabs: []menuEntry{
		{Name: "Principals", Path: "/access"},
		{Name: "Roles", Path: "/access/roles"},
		{Name: "Tokens", Path: "/access/tokens", visibleTo: restapi.Caller.IsAdmin},
	}},
	{Name: "Explain", Path: "/explain", visibleTo: restapi.Caller.MayAudit},
	{Name: "Audit", Path: "/audit", visibleTo: restapi.Caller.MayAudit, Tabs: []menuEntry{
		{Name: "Decisions", Path: "/audit"},
		{Name: "Changes", Path: "/audit/changes"},
		{Name: "Reports", Path: "/audit/reports"},
		{Name: "Erasures", Path: "/audit/erasures"},
		{Name: "Integrity", Path: "/audit/integrity"},
	}},
}

// Menu returns the sections that the user may open.
func (v *visit) Menu() []menuEntry { return v.visibleEntries(menu) }

// Tabs returns those of the current section.
func (v *visit) Tabs() []menuEntry {
	for _, section := range v.Menu() {
		if section.Current {
			return v.visibleEntries(section.Tabs)
		}
	}
	return nil
}

// visibleEntries returns the entries that the user may open, and marks as current the last one that the request's
// path is in.
func (v *visit) visibleEntries(places []menuEntry) []menuEntry {
	places = slices.DeleteFunc(slices.Clone(places), func(p menuEntry) bool {
		return p.visibleTo != nil && !p.visibleTo(v.User)
	})
	for i, p := range slices.Backward(places) {
		if path := v.r.URL.Path; path == Root+p.Path || strings.HasPrefix(path, Root+p.Path+"/") {
			places[i].Current = true
			break
		}
	}
	return places
}
