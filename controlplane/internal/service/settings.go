package service

import (
	"context"
	"maps"
	"slices"
	"strconv"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Settings returns the settings of state.
func (s *Service) Settings(state *ledger.State) SettingsView {
	x := state.Settings()
	return SettingsView{
		Mode: x.Mode, Strict: x.Strict, ProhibitAncestors: x.ProhibitAncestors, DeclaredOnly: x.DeclaredOnly,
		Revision: state.Revision(),
	}
}

// NewSettings holds the settings to change. The others stay as they are.
type NewSettings struct {
	Mode              *string `json:"mode,omitempty" enum:"subscribe,publish,hybrid"`
	Strict            *bool   `json:"strict,omitempty"`
	ProhibitAncestors *bool   `json:"prohibit_ancestors,omitempty"`
	DeclaredOnly      *bool   `json:"declared_only,omitempty"`
	Revision          uint64  `json:"revision,omitempty" doc:"Ignored, so that what GET gave can be sent back. Use If-Match."`
}

// SetSettings changes settings, all in one revision.
func (s *Service) SetSettings(ctx context.Context, w Write, in NewSettings) (Result, error) {
	values := map[string]string{}
	if in.Mode != nil {
		values["mode"] = *in.Mode
	}
	for key, on := range map[string]*bool{"strict": in.Strict, "prohibit_ancestors": in.ProhibitAncestors,
		"declared_only": in.DeclaredOnly} {
		if on != nil {
			values[key] = strconv.FormatBool(*on)
		}
	}
	if len(values) == 0 {
		return Result{}, policies.Refuse(policies.Invalid,
			"give at least one of mode, strict, prohibit_ancestors and declared_only")
	}
	records := settingRecords(values)
	result, err := s.write(ctx, w, proposal{records: records, version: func(state *ledger.State) uint64 {
		return max(1, state.SettingsRevision)
	}})
	if err != nil {
		return Result{}, err
	}
	result.Warnings = append(result.Warnings, s.overruledSettings(result.after, records)...)
	return result, nil
}

func settingRecords(values map[string]string) (records []store.Record) {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		records = append(records, store.Record{Change: policies.Change{
			Kind: policies.SetSetting, Key: key, Value: values[key],
		}})
	}
	return records
}

func settingValues(s policies.Settings) map[string]string {
	return map[string]string{
		"mode": string(s.Mode), "strict": strconv.FormatBool(s.Strict),
		"prohibit_ancestors": strconv.FormatBool(s.ProhibitAncestors),
		"declared_only":      strconv.FormatBool(s.DeclaredOnly),
	}
}
