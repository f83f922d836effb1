package service

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// At each start the flags replace what was set at run time. Telos therefore warns twice: when somebody changes a value
// that a flag gives, and when the next start undoes that change.

// overruledWarning is the warning for a change that contradicts flag.
func (s *Service) overruledWarning(flag string) string {
	consequence := "which will apply again at its next start"
	if s.Ledger.Node() != "" {
		consequence = "with which no node of the cluster will start now"
	}
	return fmt.Sprintf("the server was started with %s, %s", flag, consequence)
}

// overruledSettings returns a warning for each setting that records change and the next start would change back.
func (s *Service) overruledSettings(after *ledger.State, records []store.Record) (warnings []string) {
	now := settingValues(after.Settings())
	for _, key := range slices.Sorted(maps.Keys(s.pinned)) {
		sets := func(r store.Record) bool { return r.Kind == policies.SetSetting && ledger.SettingBehind(r.Key) == key }
		if s.pinned[key] != now[key] && slices.ContainsFunc(records, sets) {
			warnings = append(warnings, s.overruledWarning(fmt.Sprintf("--%s=%s", strings.ReplaceAll(key, "_", "-"),
				s.pinned[key])))
		}
	}
	return warnings
}

// overruledPolicy returns a warning if the policy folder, as it is now, does not hold modules.
func (s *Service) overruledPolicy(modules map[string]string) []string {
	if s.policyDir == "" {
		return nil
	}
	inFolder, err := readPolicy(s.policyDir)
	if err == nil && maps.Equal(inFolder, modules) {
		return nil
	}
	return []string{s.overruledWarning("--policy "+s.policyDir) +
		"; to keep this policy, put it in that folder with telos policy pull --force, or start without --policy"}
}

// noteUndone warns of each change from run time that the start has replaced.
func (s *Service) noteUndone(ctx context.Context, start ledger.Outcome) error {
	before, after := start.Before, start.After
	was, now := settingValues(before.Settings()), settingValues(after.Settings())
	for _, key := range slices.Sorted(maps.Keys(was)) {
		if via, set := before.SetVia[key]; set && via != store.ViaStartup && was[key] != now[key] {
			s.Undone = append(s.Undone, fmt.Sprintf("--%s=%s has undone the value %s, which was set at run time",
				strings.ReplaceAll(key, "_", "-"), now[key], was[key]))
		}
	}
	if old := before.Rules.Revision; old != 0 && old != after.Rules.Revision {
		entry, _, err := s.Ledger.First(ctx, store.Query{Kind: policies.SetPolicy, Since: old - 1})
		if err != nil {
			return err
		}
		if entry.Via != store.ViaStartup {
			s.Undone = append(s.Undone, fmt.Sprintf("--policy %s has undone the policy that %q pushed as revision %d; "+
				"telos policy rollback %[3]d brings it back, and telos policy pull --force then saves it in the folder",
				s.policyDir, entry.Author, old))
		}
	}
	for _, warning := range s.Undone {
		s.Log.Warn(warning)
	}
	return nil
}
