package rest

import (
	"net/http"
	"reflect"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/bulk"
	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// routeGroups add the routes.
var routeGroups = []func(
	*server,
){consentRoutes, bulkRoutes, policyRoutes, bundleRoutes, backupRoutes, inquiryRoutes, identityRoutes, nodeRoutes,
	healthRoutes, auditRoutes}

// Who may call a route, beside admins.
var (
	onlyAdmins []identity.Scope
	auditors   = []identity.Scope{identity.ScopeAuditor}
	reservers  = []identity.Scope{identity.ScopeReservations}
	readers    = []identity.Scope{identity.ScopeAuditor, identity.ScopeReservations}
	everyone   = []identity.Scope{identity.ScopeAuditor, identity.ScopeReservations, identity.ScopeBundle}
)

const (
	get    = http.MethodGet
	put    = http.MethodPut
	post   = http.MethodPost
	remove = http.MethodDelete
)

func consentRoutes(s *server) {
	x := s.Service
	write(s, route{"reserve", put, "/v1/reservations", "Reserve a filter for purposes", reservers}, x.Reserve)
	write(s, route{"unreserve", remove, "/v1/reservations", "Remove a reservation", reservers}, x.Unreserve)
	read(s, route{"listReservations", get, "/v1/reservations", "List reservations", readers},
		func(c call, q service.ReservationQuery) (service.Page[service.ReservationView], error) {
			return x.Reservations(c.state, c.caller, q)
		})

	write(s, route{"withdraw", post, "/v1/withdrawals", "Withdraw consent to purposes", reservers}, x.Withdraw)
	write(s, route{"lift", remove, "/v1/withdrawals", "Lift a withdrawal", reservers}, x.Lift)
	read(s, route{"listWithdrawals", get, "/v1/withdrawals", "List withdrawals", readers},
		func(c call, q service.FilterQuery) (service.Page[policies.Withdrawal], error) {
			return x.Withdrawals(c.state, c.caller, q)
		})

	write(s, route{"presubscribe", put, "/v1/presubscriptions", "Give a purpose to a client's plain subscription",
		onlyAdmins}, x.Presubscribe)
	write(s, route{"unpresubscribe", remove, "/v1/presubscriptions", "Remove a presubscription", onlyAdmins},
		x.Unpresubscribe)
	list(s, route{"listPresubscriptions", get, "/v1/presubscriptions", "List presubscriptions", auditors},
		x.Presubscriptions)
}

type exportQuery struct {
	Format string `query:"format" doc:"json or csv. Left out, the Accept header decides."`
	Within string `query:"within,filter" doc:"Only reservations wholly inside this filter."`
}

func bulkRoutes(s *server) {
	write(s, route{
		"importReservations", post, "/v1/reservations/import",
		"Make all the reservations of a CSV or JSON file, or none", reservers,
	},
		s.Service.ImportReservations)
	serve(s, route{"exportReservations", get, "/v1/reservations/export", "Export reservations as CSV or JSON", readers},
		map[string]reflect.Type{"application/json": nil, "text/csv": nil}, func(c call, q exportQuery) error {
			contentType, send := "application/json", bulk.Export.WriteJSON
			switch format := strings.ToLower(q.Format); {
			case format == "csv" || format == "" && strings.Contains(c.Header.Get("Accept"), "text/csv"):
				contentType, send = "text/csv; charset=utf-8", bulk.Export.WriteCSV
			case format != "json" && format != "":
				return policies.Refuse(policies.Invalid, "format must be json or csv").At("format")
			}
			export := s.Service.ExportReservations(c.state, c.caller, q.Within)
			c.tag(c.state.Revision())
			begin(c.w, http.StatusOK, contentType)
			if send(export, c.w) != nil {
				panic(http.ErrAbortHandler) // so that half a file cannot pass for the whole
			}
			return nil
		})
}

func policyRoutes(s *server) {
	x := s.Service
	write(s, route{"setPolicy", put, "/v1/policy", "Replace the policy", onlyAdmins}, x.SetPolicy)
	write(s, route{"rollBackPolicy", post, "/v1/policy/rollback", "Set an earlier policy again", onlyAdmins},
		x.RollBack)
	read(s, route{"getPolicy", get, "/v1/policy", "Get the policy's Rego, as it is or was", auditors},
		func(c call, at service.AtRevision) (service.PolicySource, error) {
			source, err := x.Policy(c.Context(), at)
			c.tag(source.Revision)
			return source, err
		})
	read(s, route{"listPolicies", get, "/v1/policy/history", "List the changes of policy, newest first", auditors},
		func(c call, p service.Paging) (service.Page[service.ChangeView], error) {
			return x.PolicyHistory(c.Context(), p)
		})
	list(s, route{"listPurposes", get, "/v1/purposes", "List the declared purposes", readers}, x.Purposes)

	write(s, route{"setSettings", put, "/v1/settings", "Change settings", onlyAdmins}, x.SetSettings)
	list(s, route{"getSettings", get, "/v1/settings", "Get the settings", auditors},
		func(state *ledger.State, _ struct{}) (service.SettingsView, error) { return x.Settings(state), nil })
}

func inquiryRoutes(s *server) {
	x := s.Service
	read(s, route{"explain", post, "/v1/explain", "Say whether a topic is delivered for a purpose, and why", auditors},
		func(c call, q service.Question) (policies.Explanation, error) {
			return x.ExplainWithWarnings(c.Context(), q)
		})
	read(s, route{"listChanges", get, "/v1/changes", "Read the change log", auditors},
		func(c call, q service.ChangeQuery) (service.Page[service.ChangeView], error) {
			return x.Changes(c.Context(), q)
		})
	list(s, route{"listClients", get, "/v1/clients", "List MQTT sessions and their subscriptions", auditors}, x.Clients)
	list(s, route{"listRoles", get, "/v1/roles", "List the policy's roles", auditors}, x.Roles)
	list(s, route{"getStatus", get, "/v1/status", "Count what is in force and who is connected", auditors},
		func(state *ledger.State, _ struct{}) (service.Status, error) { return x.Status(state), nil })
}

func identityRoutes(s *server) {
	x := s.Service
	write(s, route{"putPrincipal", put, "/v1/principals/{name}", "Make or replace a principal", onlyAdmins},
		x.PutPrincipal)
	write(s, route{"deletePrincipal", remove, "/v1/principals/{name}", "Remove a principal", onlyAdmins},
		x.DeletePrincipal)
	write(s, route{"importPasswords", post, "/v1/principals/import", "Import a Mosquitto password file", onlyAdmins},
		x.ImportPasswords)
	write(s, route{"generateSecrets", post, "/v1/principals/generate",
		"Make a principal with a random secret for each name in a list", onlyAdmins}, x.GenerateSecrets)
	list(s, route{"getPrincipal", get, "/v1/principals/{name}", "Get a principal", auditors}, x.Principal)
	list(s, route{"listPrincipals", get, "/v1/principals", "List principals", auditors}, x.Principals)

	write(s, route{"createToken", post, "/v1/tokens", "Make a REST token", onlyAdmins}, x.CreateToken)
	write(s, route{"revokeToken", remove, "/v1/tokens/{name}", "Revoke a REST token", onlyAdmins}, x.RevokeToken)
	list(s, route{"listTokens", get, "/v1/tokens", "List REST tokens", onlyAdmins}, x.Tokens)
	read(s, route{"whoAmI", get, "/v1/whoami", "Describe the caller's own token", everyone},
		func(c call, _ struct{}) (restapi.Caller, error) {
			return restapi.Caller{Name: c.caller.Name, Scope: string(c.caller.Scope), Filters: c.caller.Filters}, nil
		})
}
