package rest

import (
	"net/http"
	"reflect"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/policies"
)

// healthRoutes need no token, and tell nothing about any topic or client.
func healthRoutes(s *server) {
	open := func(id, path, summary string, responses map[string]reflect.Type, handle http.HandlerFunc) {
		s.describe(route{id: id, method: get, path: path, summary: summary}, responses, nil)
		s.router.Get(path, handle)
	}
	open("health", "/healthz", "Say that the process is alive", jsonOf[restapi.Health](), s.sendHealth)
	// Without its database, or with a full disk, a broker on its own still delivers, so it stays ready.
	open("ready", "/readyz", "Say whether the broker enforces and delivers", jsonOf[restapi.Health](),
		func(w http.ResponseWriter, r *http.Request) {
			if !s.Service.Attached() || s.Service.Ledger.Stopped() {
				s.fail(w, r, policies.Refuse(policies.Unavailable, "the broker is starting or stopping"))
				return
			}
			if err := s.Service.Ledger.Behind(); err != nil {
				s.fail(w, r, err)
				return
			}
			s.sendHealth(w, r)
		})
	open("metrics", "/metrics", "Get Prometheus metrics", map[string]reflect.Type{"text/plain": nil},
		promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 8}).ServeHTTP)
	open("openAPI", "/openapi.json", "Get this document", map[string]reflect.Type{"application/json": nil},
		func(w http.ResponseWriter, _ *http.Request) {
			sendJSON(w, http.StatusOK, "application/json", s.spec)
		})
}

func (s *server) sendHealth(w http.ResponseWriter, _ *http.Request) {
	h := restapi.Health{
		Status: "ok", Database: "up", Revision: s.Service.Ledger.State().Revision(), Disk: s.DiskTrouble(),
	}
	if h.Disk != "" {
		h.Status = "degraded"
	}
	if !s.Service.Ledger.DatabaseUp() {
		h.Status, h.Database = "degraded", "down"
	}
	sendJSON(w, http.StatusOK, "application/json", h)
}
