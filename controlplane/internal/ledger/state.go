package ledger

import (
	"context"
	"maps"
	"sync"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

// State is everything in force at one revision. It is immutable.
type State struct {
	*policies.Snapshot
	Head  store.Head
	Rules *Rules
	// SettingsRevision is that of the last change to a setting.
	SettingsRevision uint64
	// PrincipalsRevision is that of the last change to a principal since this process started.
	PrincipalsRevision uint64
	// SetVia says, for each setting that was ever set, whether that was over REST, over MQTT or at a start.
	SetVia map[string]store.Via
	// Tokens holds the record that created each REST token, by name.
	Tokens map[string]store.Record

	superseded chan struct{} // nil until the state is published
}

// Superseded is closed once a later state is in force.
func (s *State) Superseded() <-chan struct{} { return s.superseded }

// Rules are the Rego modules of one policy.
type Rules struct {
	Revision uint64 // 0 if no policy was ever set
	Modules  map[string]string

	mu      sync.Mutex // guards program
	program *regopolicy.Program
}

// Program compiles the modules when first asked. Decisions do not need it, so a
// stored policy that no longer compiles cannot keep the broker from starting.
func (r *Rules) Program(ctx context.Context) (program *regopolicy.Program, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.program == nil {
		r.program, err = regopolicy.Compile(context.WithoutCancel(ctx), r.Modules) // others are waiting for it too
	}
	return r.program, err
}

// after returns the state that entries, which are not empty, lead to.
func (s *State) after(entries []store.Entry) *State {
	next := *s
	next.Head, next.superseded = entries[len(entries)-1].Head(), nil
	for i := range entries {
		e := &entries[i]
		switch e.Record.Kind {
		case policies.SetPolicy:
			next.Rules = &Rules{Revision: e.Revision, Modules: e.Record.Modules}
		case policies.SetSetting:
			next.SettingsRevision, next.SetVia = e.Revision, maps.Clone(next.SetVia)
			next.SetVia[SettingBehind(e.Record.Key)] = e.Via
		case policies.PutPrincipal:
			next.PrincipalsRevision = e.Revision
		case store.CreateToken:
			next.Tokens = maps.Clone(next.Tokens)
			next.Tokens[e.Record.Key] = e.Record
		case store.RevokeToken:
			next.Tokens = maps.Clone(next.Tokens)
			delete(next.Tokens, e.Record.Key)
		default:
		}
	}
	next.Snapshot = s.Apply(next.Head.Revision, changesOf(entries)...)
	return &next
}

// SettingBehind returns the setting that a key, which may be one of HivePBAC's, changes.
func SettingBehind(key string) string {
	switch key {
	case "allow_without_reservation":
		return "strict"
	case "filter_hybrid", "filter_on_subscribe", "filter_on_publish":
		return "mode"
	}
	return key
}

func changesOf(entries []store.Entry) []policies.Change {
	changes := make([]policies.Change, len(entries))
	for i := range entries {
		changes[i] = entries[i].Record.Change
	}
	return changes
}
