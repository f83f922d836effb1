package service

import (
	"maps"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
)

// Status returns the counts of state.
func (s *Service) Status(state *ledger.State) Status {
	status := Status{
		Revision: state.Revision(), Counts: state.Counts(), Purposes: len(state.Policy().Hierarchy.Declarations()),
	}
	for _, client := range s.clients() {
		status.Sessions++
		if client.Connected {
			status.Connected++
		}
	}
	return status
}

// Roles lists the policy's roles by name.
func (s *Service) Roles(state *ledger.State, p Paging) (Page[RoleView], error) {
	roles := state.Policy().Roles
	page, err := pageOf(p, maps.Keys(roles), func(name string) string { return name }, nil)
	return mapPage(page, func(name string) RoleView { return RoleView{Name: name, Role: roles[name]} }), err
}
