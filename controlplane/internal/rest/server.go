package rest

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/backup"
	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/policies"
)

// Config is what the API is made from.
type Config struct {
	Service      *service.Service
	Audit        *audit.Trail
	Backups      *backup.Live
	Bearers      *identity.Bearers
	DiskTrouble  func() string // says what is wrong with the disk, or nothing
	MaxBodyBytes int64
	Version      string
	Log          *slog.Logger
	Metrics      *prometheus.Registry
}

type server struct {
	Config
	router   *chi.Mux
	spec     *huma.OpenAPI
	requests *prometheus.CounterVec
}

// New returns the handler of every route.
func New(config Config) http.Handler {
	s := &server{Config: config, router: chi.NewRouter(), spec: newSpec(config.Version)}
	s.requests = promauto.With(config.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "telos_http_requests_total", Help: "HTTP requests, by route and status.",
	}, []string{"route", "code"})
	s.router.Use(s.observe, middleware.GetHead)
	s.router.NotFound(func(w http.ResponseWriter, r *http.Request) {
		s.fail(w, r, policies.Refuse(policies.NotFound, "there is no route %.120q; /openapi.json lists them",
			r.URL.Path))
	})
	s.router.MethodNotAllowed(s.wrongMethod)
	for _, group := range routeGroups {
		group(s)
	}
	return s.router
}

// observe counts requests, and keeps a panic to the request that caused it.
func (s *server) observe(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		recorder := middleware.NewWrapResponseWriter(w, r.ProtoMajor)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		defer func() {
			cause := recover()
			if err, ok := cause.(error); ok && errors.Is(err, http.ErrAbortHandler) {
				panic(cause)
			}
			if cause != nil {
				s.fail(recorder, r, fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
			}
			s.requests.WithLabelValues(chi.RouteContext(r.Context()).RoutePattern(), strconv.Itoa(recorder.Status())).
				Inc()
		}()
		next.ServeHTTP(recorder, r)
	})
}

func (s *server) wrongMethod(w http.ResponseWriter, r *http.Request) {
	methods := slices.DeleteFunc([]string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete},
		func(method string) bool {
			return !s.router.Match(chi.NewRouteContext(), method, r.URL.EscapedPath())
		})
	allowed := strings.Join(methods, ", ")
	w.Header().Set("Allow", allowed)
	s.fail(w, r, &statusError{http.StatusMethodNotAllowed, "this route takes " + allowed})
}

// admit returns the caller, if it is an admin or has one of scopes.
func (s *server) admit(r *http.Request, scopes []identity.Scope) (identity.Caller, error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	if !strings.EqualFold(scheme, "Bearer") || token == "" {
		return identity.Caller{}, policies.Refuse(policies.Unauthenticated,
			`send a token as "Authorization: Bearer <token>"; the first is TELOS_ADMIN_TOKEN, or admin-token in the `+
				`data folder`)
	}
	// A node that may be behind cannot know that a token has not been revoked.
	if err := s.Service.Ledger.Current(r.Context()); err != nil {
		return identity.Caller{}, err
	}
	from, _ := netip.ParseAddrPort(r.RemoteAddr) // a call from within the process has no address
	caller, err := s.Bearers.Identify(token, from.Addr())
	if err == nil && caller.Scope != identity.ScopeAdmin && !slices.Contains(scopes, caller.Scope) {
		err = policies.Refuse(policies.Forbidden, "a token with the scope %s may not do this", caller.Scope)
	}
	return caller, err
}

// readmit checks the caller of a long request again.
func (s *server) readmit(c call) error {
	if err := s.Service.Ledger.Current(c.Context()); err != nil {
		return err
	}
	return c.caller.CheckIn(s.Service.Ledger.State())
}
