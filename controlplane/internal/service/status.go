package service

import (
	"maps"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/policies"
)

// Status counts what is in force, and the sessions.
type Status struct {
	Revision uint64 `json:"revision"`
	policies.Counts
	Purposes  int `json:"purposes"`
	Sessions  int `json:"sessions"`
	Connected int `json:"connected"`
}

// Status returns the counts of state.
func (s *Service) Status(state *ledger.State) Status {
	status := Status{Revision: state.Revision(), Counts: state.Counts(), Purposes: len(state.Policy().Hierarchy.Declarations())}
	for _, client := range s.clients() {
		if status.Sessions++; client.Connected {
			status.Connected++
		}
	}
	return status
}

// RoleView is a role with its name.
type RoleView struct {
	Name string `json:"name"`
	policies.Role
}

// Roles lists the policy's roles by name.
func (s *Service) Roles(state *ledger.State, p Paging) (Page[RoleView], error) {
	roles := state.Policy().Roles
	page, err := pageOf(p, maps.Keys(roles), func(name string) string { return name }, nil)
	return mapPage(page, func(name string) RoleView { return RoleView{name, roles[name]} }), err
}
