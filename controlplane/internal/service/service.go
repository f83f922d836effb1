package service

import (
	"log/slog"
	"sync/atomic"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/policies"
)

// Sessions tells of the broker's MQTT sessions.
type Sessions interface {
	Clients() []policies.Client
	Client(id string) (policies.Client, bool)
}

// Service carries out requests. Those that come with a Write have passed the
// check of their token's scope; the filters of a token are checked here.
type Service struct {
	Ledger         *ledger.Ledger
	Logins         *identity.Logins
	Limits         policies.Limits
	HivePBACCompat bool
	Log            *slog.Logger
	Adviser        *meant.Adviser
	// Undone says which changes from run time the start has replaced. It is written only by Start.
	Undone []string

	sessions  atomic.Pointer[Sessions]
	bundle    bundleCache
	pinned    map[string]string // the settings given at start; written only by Start
	policyDir string            // likewise
}

// Attach says where the sessions are. Until then there are none.
func (s *Service) Attach(sessions Sessions) { s.sessions.Store(&sessions) }

// Attached reports whether Attach was called.
func (s *Service) Attached() bool { return s.sessions.Load() != nil }

func (s *Service) clients() []policies.Client {
	if sessions := s.sessions.Load(); sessions != nil {
		return (*sessions).Clients()
	}
	return nil
}

func (s *Service) client(id string) (policies.Client, bool) {
	if sessions := s.sessions.Load(); sessions != nil {
		return (*sessions).Client(id)
	}
	return policies.Client{}, false
}
