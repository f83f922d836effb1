package service

import (
	"context"
	"fmt"
	"maps"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies/starter"
)

// planJoin applies a node's flags to a cluster: they set only what nobody has set yet. A flag that contradicts the
// cluster stops the start. Applying it would undo somebody else's choice, and ignoring it would mislead the operator.
func (s *Service) planJoin(ctx context.Context, policyDir string) (func(*ledger.State) ([]store.Record, error), error) {
	loaded := s.Ledger.State()
	policy, err := s.policyAtStart(ctx, loaded, policyDir)
	if err != nil {
		return nil, fmt.Errorf("the policy in %s: %w", policyDir, err)
	}
	return func(state *ledger.State) (records []store.Record, err error) {
		switch {
		case len(policy) == 0, maps.Equal(policy[0].Modules, state.Rules.Modules):
		case state.Rules.Revision == 0, policyDir != "" && maps.Equal(state.Rules.Modules, starter.Modules()):
			records = append(records, policy...)
		case policyDir != "":
			return nil, fmt.Errorf("the policy in %s differs from the cluster's, of revision %d; "+
				"leave --policy out, or make them the same with telos policy push or pull", policyDir,
				state.Rules.Revision)
		}
		unset, stored := map[string]string{}, settingValues(state.Settings())
		for key, value := range s.pinned {
			if _, set := state.SetVia[key]; !set {
				unset[key] = value
			} else if stored[key] != value {
				return nil, fmt.Errorf("--%s=%s contradicts the cluster, where it is %s; leave the flag out, or "+
					"first change the setting with PUT /v1/settings",
					strings.ReplaceAll(key, "_", "-"), value, stored[key])
			}
		}
		return append(records, settingRecords(unset)...), nil
	}, nil
}
