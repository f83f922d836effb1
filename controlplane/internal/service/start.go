package service

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
	"github.com/telos-mqtt/telos/policies/starter"
)

// Start records, in one revision, how the operator's policy folder and settings
// differ from what is stored. It comes before any other use of s.
func (s *Service) Start(ctx context.Context, policyDir string, settings map[string]string) error {
	if err := s.pin(settings); err != nil {
		return err
	}
	s.policyDir = policyDir
	planner := s.planStart
	if s.Ledger.Node() != "" {
		planner = s.planJoin
	}
	plan, err := planner(ctx, policyDir)
	if err != nil {
		return err
	}
	outcome, err := s.Ledger.Commit(ctx, ledger.Request{
		Origin: store.Origin{Author: "operator", Via: store.ViaStartup}, Plan: plan,
	})
	if err != nil {
		return err
	}
	return s.noteUndone(ctx, outcome)
}

func (s *Service) planStart(
	ctx context.Context, policyDir string,
) (func(*ledger.State) ([]store.Record, error), error) {
	state := s.Ledger.State()
	records, err := s.policyAtStart(ctx, state, policyDir)
	if err != nil {
		return nil, fmt.Errorf("the policy in %s: %w", policyDir, err)
	}
	records = append(records, settingRecords(s.changedSettings(state))...)
	return func(*ledger.State) ([]store.Record, error) { return records, nil }, nil
}

func (s *Service) pin(given map[string]string) error {
	s.pinned = map[string]string{}
	for key, value := range given {
		key = strings.ReplaceAll(key, "-", "_")
		settings, err := policies.DefaultSettings().With(key, value)
		if err != nil {
			return err
		}
		s.pinned[key] = settingValues(settings)[key]
	}
	return nil
}

// changedSettings returns the settings that this start must change. A setting takes the value of its flag. If an
// earlier start set it and the flag is now gone, it goes back to its default.
func (s *Service) changedSettings(state *ledger.State) map[string]string {
	changed := map[string]string{}
	defaults := settingValues(policies.DefaultSettings())
	for key, stored := range settingValues(state.Settings()) {
		wanted, pinned := s.pinned[key]
		if !pinned {
			wanted = defaults[key]
		}
		if wanted != stored && (pinned || state.SetVia[key] == store.ViaStartup) {
			changed[key] = wanted
			if state.Revision() > 0 {
				s.Log.Warn("a setting differs from the last run", "setting", key, "was", stored, "now", wanted)
			}
		}
	}
	return changed
}

func readPolicy(dir string) (map[string]string, error) {
	if _, err := os.ReadDir(dir); err != nil {
		return nil, err
	}
	modules, err := regopolicy.ReadFS(os.DirFS(dir))
	if err == nil && len(modules) == 0 {
		return nil, errors.New("there is no .rego file")
	}
	return modules, err
}

func (s *Service) policyAtStart(
	ctx context.Context, state *ledger.State, dir string,
) (records []store.Record, err error) {
	modules := state.Rules.Modules
	switch {
	case dir != "":
		modules, err = readPolicy(dir)
		if err != nil {
			return nil, err
		}
	case state.Rules.Revision == 0:
		modules = starter.Modules()
	}
	if maps.Equal(modules, state.Rules.Modules) {
		return nil, nil
	}
	program, err := regopolicy.Compile(ctx, modules)
	if err != nil {
		return nil, err
	}
	result := Result{after: state}
	result.addViolations(ctx, program)
	for _, warning := range append(result.Warnings, program.Warnings()...) {
		s.Log.Warn("the policy has a warning", "warning", warning)
	}
	return []store.Record{policyRecord(program, modules)}, nil
}
